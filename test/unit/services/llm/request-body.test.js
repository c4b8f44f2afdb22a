import assert from 'node:assert/strict';
import fc from 'fast-check';
import t from 'tap';
import { parseBody } from '#src/services/llm/request-body.js';
import { property } from '../../../support/property.js';
import { malformedMessage } from './generators.js';

property(
  t,
  'editing a request body changes only the given fields',
  malformedMessage,
  malformedMessage,
  fc.nat(2),
  async (json, fields, indent) => {
    const edited = (await parseBody(Buffer.from(JSON.stringify(json, undefined, indent)))).edited(fields);
    assert.deepEqual((await parseBody(edited)).json, JSON.parse(JSON.stringify({ ...json, ...fields })));
  },
);

t.test('a body with a key that would be slow to parse is rejected before parsing', async (t) => {
  const withKeyOf = (length) => Buffer.from(`{"${'k'.repeat(length)}": 1}`);
  await t.resolves(parseBody(withKeyOf(16_000)));
  await t.rejects(parseBody(withKeyOf(16_001)), /key of more than 16000 bytes/);
});
