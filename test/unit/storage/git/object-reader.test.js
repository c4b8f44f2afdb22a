import assert from 'node:assert/strict';
import fc from 'fast-check';
import t from 'tap';
import { parseTree } from '#src/storage/git/object-reader.js';
import { madeOf, property } from '../../../support/property.js';
import { bytesOfLength } from '../../generators.js';
import { yieldsToEventLoop } from '../../outcomes.js';

property(
  t,
  "a tree object's entries are parsed, whatever their names",
  fc.array(fc.tuple(madeOf('a', ' ', 'é', '\n').filter(Boolean), bytesOfLength(20))),
  async (entries) => {
    const tree = Buffer.concat(entries.flatMap(([name, oid]) => [Buffer.from(`100644 ${name}\0`), oid]));
    assert.deepEqual(
      await parseTree(tree),
      entries.map(([name, oid]) => ({ kind: 'file', executable: false, name, oid: oid.toString('hex') })),
    );
  },
);

t.test('parsing a large tree yields to the event loop', async (t) => {
  t.ok(await yieldsToEventLoop(() => parseTree(Buffer.from(`100644 a\0${'x'.repeat(20)}`.repeat(2e5)))));
});
