import assert from 'node:assert/strict';
import fc from 'fast-check';
import t from 'tap';
import { decideReservation } from '#src/services/llm/balance-snapshot.js';
import { property } from '../../../support/property.js';
import { amountUpTo } from './generators.js';

const requiredFunds = fc
  .array(amountUpTo(100n), { minLength: 3, maxLength: 3 })
  .map(([a, b, c]) => ({ least: a, ample: a + b, most: a + b + c }));

property(
  t,
  'reservations never exceed the balance or a budget',
  amountUpTo(1000n),
  amountUpTo(1000n),
  fc.array(fc.tuple(requiredFunds, fc.constantFrom('a', 'b')), { maxLength: 30 }),
  (balance, daily, calls) => {
    const budget = { subject: 'a', daily, monthly: null, models: null, spentToday: 0n };
    const snapshot = { balance, keys: ['k'], holds: new Map(), budgets: [budget] };
    for (const [id, [need, source]] of calls.entries()) {
      const payer = { fingerprint: 'k', source };
      const { hold } = decideReservation(snapshot, { payer, model: 'm', need });
      if (hold === undefined) continue;
      assert.ok(hold >= need.least && hold <= need.most);
      snapshot.holds.set(id, { ...payer, amount: hold });
    }
    const reservedBy = (...sources) =>
      [...snapshot.holds.values()].reduce(
        (sum, { source, amount }) => sum + (sources.includes(source) ? amount : 0n),
        0n,
      );
    return reservedBy('a', 'b') <= balance && reservedBy('a') <= daily;
  },
);
