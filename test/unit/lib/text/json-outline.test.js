import assert from 'node:assert/strict';
import fc from 'fast-check';
import t from 'tap';
import { outlineJson } from '#src/lib/text/json-outline.js';
import { madeOf, property } from '../../../support/property.js';

const childrenOf = (value) => (typeof value === 'object' && value !== null ? Object.values(value) : undefined);
const depthOf = (value) => (childrenOf(value) ? 1 + Math.max(0, ...childrenOf(value).map(depthOf)) : 0);
const countKeys = (value) =>
  (childrenOf(value) ?? []).reduce((sum, child) => sum + countKeys(child) + (Array.isArray(value) ? 0 : 1), 0);

property(
  t,
  'an outline has the same members, key count and depth as the parsed JSON',
  fc.dictionary(madeOf('a', '"', '\\', ':', ',', '{', ']'), fc.jsonValue({ maxDepth: 3 })),
  fc.nat(2),
  async (object, indent) => {
    const text = JSON.stringify(object, undefined, indent);
    const parsed = JSON.parse(text);
    const { members, keys, depth } = await outlineJson(Buffer.from(text), { members: 100 });
    assert.deepEqual([JSON.parse(`{${members}}`), keys, depth], [parsed, countKeys(parsed), depthOf(parsed)]);
  },
);
