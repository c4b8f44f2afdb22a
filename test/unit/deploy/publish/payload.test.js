import t from 'tap';
import { readJsonBody } from '#src/deploy/publish/payload.js';
import { arrayOf } from '../../generators.js';

const readJson = (source) => readJsonBody({ source, size: source.length }, 32e6);

t.test('JSON with a key that would be slow to parse is rejected before parsing', async (t) => {
  const withKeyOf = (length) => Buffer.from(`{"${'k'.repeat(length)}": 1}`);
  await t.resolves(readJson(withKeyOf(16_000)));
  await t.rejects(readJson(withKeyOf(16_001)), /16 KB in one key/);
});

t.test('JSON with too many keys in one object is rejected', async (t) => {
  const members = arrayOf(100_001, (index) => `"k${index}":0`);
  await t.rejects(readJson(Buffer.from(`{${members}}`)), /100,000 keys in one object/);
});
