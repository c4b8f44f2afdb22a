import assert from 'node:assert/strict';
import fc from 'fast-check';
import t from 'tap';
import { createManifests } from '#src/storage/blobs/manifest.js';
import { madeOf, property } from '../../../support/property.js';
import { arrayOf } from '../../generators.js';

const awkwardName = madeOf('a', ',', '\n', '\t', ' ', '"', '\\', ']', '}', 'é');
const symlinkEntry = (name) => [name, { type: 'link', source: 'a'.repeat(40), target: name }];

/** Saves a folder's manifest, asserts that it reads back unchanged, and resolves to the stored JSON. */
async function roundTrip(entries) {
  const blobs = [];
  await createManifests({}).save(new Map(entries), { put: async (content) => `${blobs.push(content)}` });
  const [json] = blobs;
  assert.deepEqual(JSON.parse(json), { version: 1, entries });
  assert.deepEqual([...(await createManifests({ blobs: { read: async () => json } }).folder('hash'))], entries);
  return json;
}

property(t, 'a manifest is valid JSON, and round-trips any file names', fc.uniqueArray(awkwardName), async (names) => {
  await roundTrip(names.map(symlinkEntry));
});

t.test('a large manifest has one line for every thousand entries', async (t) => {
  for (const [length, lines] of [
    [1000, 1],
    [1001, 2],
    [3000, 3],
  ]) {
    const json = await roundTrip(arrayOf(length, (index) => symlinkEntry(`${index},\n`)));
    t.equal(`${json}`.split('\n').length, lines);
  }
});

t.test('a manifest that is larger than the whole cache is still read only once', async (t) => {
  const json = Buffer.from(
    JSON.stringify({ version: 1, entries: [['a', { type: 'link', target: 'x'.repeat(17e6) }]] }),
  );
  let reads = 0;
  const manifests = createManifests({ blobs: { read: async () => ++reads && json } });
  for (const name of ['b', 'c']) await manifests.find('root', [name]);
  t.equal(reads, 1);
});
