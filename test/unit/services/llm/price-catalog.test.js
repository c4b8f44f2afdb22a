import t from 'tap';
import { catalogModels, lookUpCatalogEntry } from '#src/services/llm/price-catalog.js';

t.test("every token rate in the providers' catalogs is above zero", async (t) => {
  const entries = ['openai', 'anthropic'].flatMap((name) =>
    catalogModels(name).flatMap((model) => lookUpCatalogEntry({ catalog: name, protocol: name }, model, 0) ?? []),
  );
  const rates = entries
    .filter(({ embedsOnly }) => !embedsOnly)
    .flatMap(({ tiers }) =>
      [...tiers.values()].flatMap(({ bands }) => bands.flatMap((band) => Object.values(band.rates))),
    );
  t.ok(entries.length > 40);
  t.strictSame(
    rates.filter((rate) => rate <= 0n),
    [],
  );
});
