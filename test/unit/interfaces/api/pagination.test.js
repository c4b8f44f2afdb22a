import assert from 'node:assert/strict';
import fc from 'fast-check';
import t from 'tap';
import { createPaginator } from '#src/interfaces/api/pagination.js';
import { property } from '../../../support/property.js';

property(
  t,
  'following the cursors returns every item once, in order',
  fc.uniqueArray(fc.string({ minLength: 1 })),
  fc.integer({ min: 1, max: 5 }),
  (keys, limit) => {
    const seen = [];
    for (let cursor = ''; cursor !== null; ) {
      const { items, nextCursor } = createPaginator({ limit, cursor }, String)(keys);
      seen.push(...items);
      cursor = nextCursor;
    }
    assert.deepEqual(seen, keys.toSorted());
  },
);
