import fc from 'fast-check';
import { completeRates } from '#src/services/llm/price.js';

export const amountUpTo = (max) => fc.bigInt({ min: 0n, max });

const rate = amountUpTo(10n ** 11n);

export const modelPrice = fc
  .record({ input: rate, output: rate, markup: fc.nat(5000) })
  .map(({ markup, ...rates }) => ({
    markup,
    search: 10n ** 10n,
    bands: [{ above: 0, rates: completeRates('anthropic', rates) }],
  }));

const KEYS = [
  'type',
  'usage',
  'choices',
  'delta',
  'message',
  'response',
  'output',
  'input',
  'input_tokens',
  'prompt_tokens',
  'total_tokens',
  'tools',
  'id',
  'toString',
  'cache_control',
  'ttl',
  ',"}',
];

/** Objects that use the providers' field names, in any structure and with values of any type. */
export const malformedMessage = fc.object({
  key: fc.constantFrom(...KEYS),
  maxDepth: 3,
  values: [fc.constantFrom('a:\\"{', 'é', 'error', null, true, -1, 2.5, 7, 1e300)],
});
