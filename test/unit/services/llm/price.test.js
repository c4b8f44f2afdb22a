import fc from 'fast-check';
import t from 'tap';
import { costOf, NO_USAGE } from '#src/services/llm/price.js';
import { property } from '../../../support/property.js';
import { modelPrice } from './generators.js';

property(
  t,
  'a cost is rounded up only once, on the total',
  modelPrice,
  fc.nat(1e6),
  fc.nat(1e6),
  (price, input, output) => {
    const { rates } = price.bands[0];
    const exact = (BigInt(input) * rates.input + BigInt(output) * rates.output) * BigInt(10_000 + price.markup);
    const charged = costOf(price, { ...NO_USAGE, input, output }) * 10n ** 10n;
    return charged >= exact && charged - exact < 10n ** 10n;
  },
);
