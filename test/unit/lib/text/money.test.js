import assert from 'node:assert/strict';
import fc from 'fast-check';
import t from 'tap';
import { formatUsd, parseUsd } from '#src/lib/text/money.js';
import { property } from '../../../support/property.js';

property(
  t,
  'a dollar amount round-trips exactly, and a negative one gets a minus sign',
  fc.bigInt({ min: 0n, max: 10n ** 17n - 1n }),
  (amount) => {
    assert.equal(parseUsd(formatUsd(amount)), amount);
    assert.equal(formatUsd(-amount - 1n), `-${formatUsd(amount + 1n)}`);
  },
);
