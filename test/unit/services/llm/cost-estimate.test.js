import fc from 'fast-check';
import t from 'tap';
import { estimateCost } from '#src/services/llm/cost-estimate.js';
import { costOf, NO_USAGE } from '#src/services/llm/price.js';
import { property } from '../../../support/property.js';
import { amountUpTo, modelPrice } from './generators.js';

const requestShape = fc.record({
  cautious: fc.nat(1e5),
  cap: fc.option(fc.integer({ min: 1, max: 1e6 }), { nil: undefined }),
  choices: fc.integer({ min: 1, max: 4 }),
});

property(
  t,
  'a reservation covers the cost of the output cap that it is given',
  modelPrice,
  requestShape,
  amountUpTo(10n ** 9n),
  (price, { cautious, cap, choices }, extra) => {
    const { least, capFor } = estimateCost(price, {
      cautious,
      cap,
      choices,
      most: 3 * cautious,
      searches: 0,
      caches: 'no',
      model: 'm',
    });
    const grantedCap = capFor(least + extra) ?? cap ?? 128_000;
    return (
      grantedCap >= Math.min(16, cap ?? 16) &&
      grantedCap <= (cap ?? 128_000) &&
      costOf(price, { ...NO_USAGE, input: cautious, output: grantedCap * choices }) <= least + extra
    );
  },
);
