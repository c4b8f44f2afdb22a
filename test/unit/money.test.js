import assert from 'node:assert/strict';
import fc from 'fast-check';
import t from 'tap';
import { formatUsd, parseUsd } from '#src/lib/text/money.js';
import { decideReservation } from '#src/services/llm/balance-snapshot.js';
import { estimateCost } from '#src/services/llm/cost-estimate.js';
import { matchesModelPattern } from '#src/services/llm/models.js';
import { completeRates, costOf, NO_USAGE } from '#src/services/llm/price.js';
import { catalogModels, lookUpCatalogEntry } from '#src/services/llm/price-catalog.js';
import { analyseRequest } from '#src/services/llm/request-analysis.js';
import { parseBody } from '#src/services/llm/request-body.js';
import {
  billableUsage,
  createMessagesMeter,
  emptyReading,
  meterChat,
  meterResponses,
} from '#src/services/llm/usage-meter.js';
import { madeOf, property } from '../support/property.js';

const amount = (max) => fc.bigInt({ min: 0n, max });
const rate = amount(10n ** 11n);
const price = fc.record({ input: rate, output: rate, markup: fc.nat(5000) }).map(({ markup, ...rates }) => ({
  markup,
  search: 10n ** 10n,
  bands: [{ above: 0, rates: completeRates('anthropic', rates) }],
}));

property(
  t,
  'dollars are read back exactly',
  amount(10n ** 17n - 1n),
  (given) => parseUsd(formatUsd(given)) === given && formatUsd(-given - 1n) === `-${formatUsd(given + 1n)}`,
);

property(t, 'a cost is rounded up, once', price, fc.nat(1e6), fc.nat(1e6), (given, input, output) => {
  const { rates } = given.bands[0];
  const exact = (BigInt(input) * rates.input + BigInt(output) * rates.output) * BigInt(10_000 + given.markup);
  const charged = costOf(given, { ...NO_USAGE, input, output }) * 10n ** 10n;
  return charged >= exact && charged - exact < 10n ** 10n;
});

const asked = fc.record({
  likely: fc.nat(1e5),
  cap: fc.option(fc.integer({ min: 1, max: 1e6 }), { nil: undefined }),
  choices: fc.integer({ min: 1, max: 4 }),
});
property(
  t,
  'whatever is held pays for the cap that it gets',
  price,
  asked,
  amount(10n ** 9n),
  (given, { likely, cap, choices }, spare) => {
    const { least, capFor } = estimateCost(given, {
      likely,
      cap,
      choices,
      most: 3 * likely,
      searches: 0,
      caches: 'no',
      model: 'm',
    });
    const allowed = capFor(least + spare) ?? cap ?? 128_000;
    return (
      allowed >= Math.min(16, cap ?? 16) &&
      allowed <= (cap ?? 128_000) &&
      costOf(given, { ...NO_USAGE, input: likely, output: allowed * choices }) <= least + spare
    );
  },
);

const need = fc
  .array(amount(100n), { minLength: 3, maxLength: 3 })
  .map(([a, b, c]) => ({ least: a, ample: a + b, most: a + b + c }));
property(
  t,
  'holds never pass the balance or a budget',
  amount(1000n),
  amount(1000n),
  fc.array(fc.tuple(need, fc.constantFrom('a', 'b')), { maxLength: 30 }),
  (balance, daily, claims) => {
    const budget = { subject: 'a', daily, monthly: null, models: null, spentToday: 0n };
    const book = { balance, keys: ['k'], holds: new Map(), budgets: [budget] };
    for (const [at, [wanted, source]] of claims.entries()) {
      const payer = { fingerprint: 'k', source };
      const { hold } = decideReservation(book, { payer, model: 'm', need: wanted });
      if (hold === undefined) continue;
      assert.ok(hold >= wanted.least && hold <= wanted.most);
      book.holds.set(at, { ...payer, amount: hold });
    }
    const held = (sources) =>
      [...book.holds.values()].reduce((sum, each) => sum + (sources.includes(each.source) ? each.amount : 0n), 0n);
    return held('ab') <= balance && held('a') <= daily;
  },
);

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
const object = fc.object({
  key: fc.constantFrom(...KEYS),
  maxDepth: 3,
  values: [fc.constantFrom('a:\\"{', 'é', 'error', null, true, -1, 2.5, 7, 1e300)],
});

property(
  t,
  'editing a body changes those fields and no other',
  object,
  object,
  fc.nat(2),
  async (json, fields, indent) => {
    const edited = (await parseBody(Buffer.from(JSON.stringify(json, undefined, indent)))).edited(fields);
    assert.deepEqual((await parseBody(edited)).json, JSON.parse(JSON.stringify({ ...json, ...fields })));
  },
);

property(t, 'no request or answer gives a count that is negative or not whole', fc.array(object), (messages) => {
  const counts = [meterChat, meterResponses, createMessagesMeter()].flatMap((meter) => {
    const reading = emptyReading();
    for (const message of messages) meter(reading, message);
    return Object.values(billableUsage(reading, 10)?.usage ?? {});
  });
  return [...counts, ...messages.map(analyseRequest).flatMap(({ likely, most }) => [likely, most])].every(
    (count) => Number.isSafeInteger(count) && count >= 0,
  );
});

property(
  t,
  'a model pattern matches as its regular expression would',
  madeOf('a', 'b', '*'),
  madeOf('a', 'b'),
  (pattern, model) =>
    pattern.split('*').length > 7
      ? true
      : matchesModelPattern(pattern, model) === new RegExp(`^${pattern.replaceAll('*', '.*')}$`).test(model),
);

t.test("no token is free in the vendors' catalogs", async (t) => {
  const entries = ['openai', 'anthropic'].flatMap((name) =>
    catalogModels(name).flatMap((model) => lookUpCatalogEntry({ catalog: name, protocol: name }, model, 0) ?? []),
  );
  const rates = entries
    .filter(({ embedsOnly }) => !embedsOnly)
    .flatMap(({ tiers }) =>
      [...tiers.values()].flatMap(({ bands }) => bands.flatMap((band) => Object.values(band.rates))),
    );
  t.ok(entries.length > 40);
  t.same(
    rates.filter((each) => each <= 0n),
    [],
  );
});
