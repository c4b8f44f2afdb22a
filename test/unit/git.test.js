import assert from 'node:assert/strict';
import { spawnSync } from 'node:child_process';
import { EventEmitter } from 'node:events';
import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { PassThrough, Readable } from 'node:stream';
import fc from 'fast-check';
import t from 'tap';
import { startCatFile } from '#src/storage/git/cat-file.js';
import { createHookParser } from '#src/storage/git/hook-messages.js';
import { moveRef } from '#src/storage/git/loose-objects.js';
import { isRefName } from '#src/storage/git/ref-names.js';
import { initRepository } from '#src/storage/git/repositories.js';
import { madeOf, property } from '../support/property.js';
import { scratch } from '../support/run.js';

const [NONE, SOME] = ['0', 'a'].map((digit) => digit.repeat(40));

const verdicts = new Map();
property(
  t,
  "a ref's name is good exactly when git says so",
  fc.array(fc.constantFrom('a', 'b', 'é', '-', '/', '.', '.lock', '@', '{', 'a/b', ' ', '\r', '*', '\\', '~'), {
    maxLength: 4,
  }),
  (pieces) => {
    const name = `heads/${pieces.join('')}`;
    if (!verdicts.has(name)) verdicts.set(name, spawnSync('git', ['check-ref-format', name]).status === 0);
    assert.equal(isRefName(`refs/${name}`), verdicts.get(name));
  },
);

t.test('a ref is never written outside its repository', async (t) => {
  const folder = scratch();
  await initRepository(join(folder, 'own'));
  await t.rejects(
    moveRef(join(folder, 'own'), 'refs/heads/../../../stray', SOME, async () => true),
    /not the name of a ref/,
  );
  t.same(readdirSync(folder), ['own']);
});

property(
  t,
  "a hook's message is read back as one, whatever its refs are called",
  fc.array(
    fc.record(
      {
        ref: madeOf('refs/a', ' ', '\r', '\u2028', 'end', 'hook x', 'quarantine ..'),
        oid: fc.constantFrom(SOME, undefined),
      },
      { noNullPrototype: true },
    ),
  ),
  fc.array(fc.constantFrom('preview', 'end', 'a=b')),
  fc.nat(12),
  (updates, options, most) => {
    const lines = [
      ...['hook pre-receive', 'quarantine incoming-1', ...options.map((option) => `option ${option}`)],
      ...updates.map(({ ref, oid = NONE }) => `update ${NONE} ${oid} ${ref}`),
      'end',
    ];
    assert.deepEqual(lines.map(createHookParser(most)).filter(Boolean), [
      { hook: 'pre-receive', quarantine: 'incoming-1', options, updates: updates.slice(0, most + 1) },
    ]);
  },
);

property(
  t,
  "git's batch output is read back in any chunks, whichever objects are missing or skipped",
  fc.array(fc.tuple(madeOf('a', '\n', `${SOME} blob 1\n`), fc.constantFrom('read', 'skipped', 'missing'))),
  fc.integer({ min: 1, max: 200 }),
  async (objects, size) => {
    const output = objects
      .map(([text, use]) => (use === 'missing' ? 'x missing\n' : `${SOME} blob ${text.length}\n${text}\n`))
      .join('');
    const chunks = (output.match(new RegExp(`.{1,${size}}`, 'gs')) ?? []).map((chunk) => Buffer.from(chunk));
    const streams = { stdin: new PassThrough(), stdout: Readable.from(chunks), stderr: new PassThrough() };
    const batch = startCatFile({ spawn: () => Object.assign(new EventEmitter(), streams) }, '', {});
    for (const [text, use] of objects) {
      const object = await batch.open('x');
      assert.equal(object?.size, use === 'missing' ? undefined : text.length);
      if (use === 'read') assert.equal(`${await object.content()}`, text);
    }
  },
);
