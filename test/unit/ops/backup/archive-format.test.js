import assert from 'node:assert/strict';
import { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import fc from 'fast-check';
import t from 'tap';
import { readConfig } from '#src/config/config.js';
import { packBackup, unpackBackup } from '#src/ops/backup/archive-format.js';
import { property } from '../../../support/property.js';
import { fileContent } from '../../generators.js';

const { limits } = readConfig({});

/** Lists of `[name, content]`. */
const members = fc
  .array(fileContent, { maxLength: 4 })
  .map((contents) => contents.map((content, index) => [`m/${index}`, content]));

const pack = (entries) => buffer(packBackup(entries.map(([name, content]) => ({ name, chunks: [content] }))));

async function unpack(tar) {
  const entries = [];
  for await (const { name, chunks } of unpackBackup(Readable.from([tar]), limits))
    entries.push([name, await buffer(chunks)]);
  return entries;
}

property(
  t,
  'a backup with a flipped bit is rejected, or still unpacks to the original',
  members,
  fc.nat(),
  async (original, position) => {
    const tar = await pack(original);
    assert.deepEqual(await unpack(tar), original);
    tar[position % tar.length] ^= 1;
    await unpack(tar).then(
      (entries) => assert.deepEqual(entries, original),
      (error) => assert.equal(error.code, 'bad_backup'),
    );
  },
);
