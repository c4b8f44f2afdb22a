import assert from 'node:assert/strict';
import fc from 'fast-check';
import t from 'tap';
import { createHookParser } from '#src/storage/git/hook-messages.js';
import { madeOf, property } from '../../../support/property.js';

const ZERO_OID = '0'.repeat(40);
const OID = 'a'.repeat(40);

property(
  t,
  "a hook's message is parsed as one message, whatever its refs are named",
  fc.array(
    fc.record(
      {
        ref: madeOf('refs/a', ' ', '\r', '\u2028', 'end', 'hook x', 'quarantine ..'),
        oid: fc.constantFrom(OID, undefined),
      },
      { noNullPrototype: true },
    ),
  ),
  fc.array(fc.constantFrom('preview', 'end', 'a=b')),
  fc.nat(12),
  (updates, options, maxUpdates) => {
    const lines = [
      ...['hook pre-receive', 'quarantine incoming-1', ...options.map((option) => `option ${option}`)],
      ...updates.map(({ ref, oid = ZERO_OID }) => `update ${ZERO_OID} ${oid} ${ref}`),
      'end',
    ];
    assert.deepEqual(lines.map(createHookParser(maxUpdates)).filter(Boolean), [
      { hook: 'pre-receive', quarantine: 'incoming-1', options, updates: updates.slice(0, maxUpdates + 1) },
    ]);
  },
);
