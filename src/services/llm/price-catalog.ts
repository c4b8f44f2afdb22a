import type { ModelPrice } from '@pydantic/genai-prices';
import { genaiPrices } from '../../lib/async/lazy-imports.js';
import { completeRates, type LlmProtocol, type Price, type Rates } from './price.js';

/** Berth's default model prices. They ship with the genai-prices package, and nothing is fetched at run time. */

const RATE_KEYS: Record<keyof Rates, string> = {
  input: 'input_mtok',
  output: 'output_mtok',
  cacheRead: 'cache_read_mtok',
  cacheWrite: 'cache_write_mtok',
  cacheWriteLong: 'cache_write_1h_mtok',
};
/**
 * Matches models that also charge for searches, images or audio. Token counts do not show their whole cost, so they get
 * no catalog price.
 */
const NON_TEXT_MODEL_PATTERN = /search-(preview|api)|deep-research|image|audio|realtime|tts|transcribe|sonar|compound/;

type CatalogRate = number | { base: number; tiers: { start: number; price: number }[] } | undefined;

export interface CatalogEntry {
  /** Prices by service tier, where '' is the standard tier. */
  tiers: Map<string, Price>;
  contextWindow: number | undefined;
  /** Whether this is an embedding model, which has no output price. */
  embedsOnly: boolean;
}

const toNanodollars = (usd: number): bigint => BigInt(Math.round(usd * 1e9));

function priceFrom(listed: ModelPrice, protocol: LlmProtocol, markup: number): Price {
  const all = listed as Record<string, CatalogRate>;
  const rateAt = (key: string, above: number): bigint | undefined => {
    const given = all[key];
    if (typeof given !== 'object') return given === undefined ? undefined : toNanodollars(given);
    return toNanodollars(given.tiers.findLast(({ start }) => start <= above)?.price ?? given.base);
  };
  const starts = Object.values(all).flatMap((given) =>
    typeof given === 'object' ? given.tiers.map(({ start }) => start) : [],
  );
  const bands = [...new Set([0, ...starts])]
    .sort((a, b) => a - b)
    .map((above) => {
      const known = Object.entries(RATE_KEYS).flatMap(([kind, key]) =>
        all[key] === undefined ? [] : [[kind, rateAt(key, above)]],
      );
      return { above, rates: completeRates(protocol, { input: 0n, output: 0n, ...Object.fromEntries(known) }) };
    });
  return { bands, search: rateAt('web_searches_kcount', 0), markup };
}

/** Returns the catalog's id for the provider at a URL, if the catalog knows it. */
export function findCatalogProvider(url: string): string | undefined {
  return genaiPrices().findProvider({ providerApiUrl: url })?.id;
}

export function catalogModels(catalog: string | undefined): string[] {
  return (catalog ? (genaiPrices().findProvider({ providerId: catalog })?.models ?? []) : [])
    .filter((model) => !model.deprecated)
    .map(({ id }) => id);
}

/** Returns a model's catalog prices, or undefined if it is not listed or cannot be priced reliably. */
export function lookUpCatalogEntry(
  { catalog, protocol }: { catalog: string | undefined; protocol: LlmProtocol },
  model: string,
  markup: number,
): CatalogEntry | undefined {
  const priceForTier = (tier: string) =>
    genaiPrices().calcPrice({}, model, { providerId: catalog, priceContext: tier ? { service_tier: tier } : {} });
  const found = catalog && !NON_TEXT_MODEL_PATTERN.test(model) ? priceForTier('') : null;
  // The catalog matches names loosely, so it may ignore a suffix such as ':online'. Such a suffix adds a charge that
  // the matched price leaves out, so treat the model as unpriced.
  if (!found || found.model_price.input_mtok === undefined || (model.includes(':') && !found.model.id.includes(':')))
    return undefined;
  const otherTiers = (found.model.price_variants ?? []).flatMap(({ when }) =>
    typeof when.service_tier === 'string' ? [when.service_tier] : [],
  );
  return {
    tiers: new Map(
      ['', ...otherTiers].map((tier) => [tier, priceFrom((priceForTier(tier) ?? found).model_price, protocol, markup)]),
    ),
    contextWindow: found.model.context_window,
    embedsOnly: found.model_price.output_mtok === undefined,
  };
}
