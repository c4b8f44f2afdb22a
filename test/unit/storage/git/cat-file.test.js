import assert from 'node:assert/strict';
import { EventEmitter } from 'node:events';
import { PassThrough, Readable } from 'node:stream';
import fc from 'fast-check';
import t from 'tap';
import { startCatFile } from '#src/storage/git/cat-file.js';
import { madeOf, property } from '../../../support/property.js';
import { splitIntoChunks } from '../../chunks.js';

const OID = 'a'.repeat(40);

property(
  t,
  'batch output is parsed with any chunk size, including missing and skipped objects',
  fc.array(fc.tuple(madeOf('a', '\n', `${OID} blob 1\n`), fc.constantFrom('read', 'skipped', 'missing'))),
  fc.integer({ min: 1, max: 200 }),
  async (objects, size) => {
    const output = objects
      .map(([text, outcome]) => (outcome === 'missing' ? 'x missing\n' : `${OID} blob ${text.length}\n${text}\n`))
      .join('');
    const chunks = splitIntoChunks(Buffer.from(output), size);
    const streams = { stdin: new PassThrough(), stdout: Readable.from(chunks), stderr: new PassThrough() };
    const batch = startCatFile({ spawn: () => Object.assign(new EventEmitter(), streams) }, '', {});
    for (const [text, outcome] of objects) {
      const object = await batch.open('x');
      assert.equal(object?.size, outcome === 'missing' ? undefined : text.length);
      if (outcome === 'read') assert.equal(`${await object.content()}`, text);
    }
  },
);
