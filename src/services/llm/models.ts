import type { Selectable } from 'kysely';
import { LRUCache } from 'lru-cache';
import type { Config } from '../../config/config.js';
import { createKeyedQueue } from '../../lib/async/concurrency.js';
import type { ChangeFeed } from '../../storage/db/change-feed.js';
import type { Db, Tables } from '../../storage/db/schema.js';
import type { Vault } from '../../storage/db/vault.js';
import { completeRates, type LlmProtocol, type Price } from './price.js';
import { type CatalogEntry, catalogModels, findCatalogProvider, lookUpCatalogEntry } from './price-catalog.js';

const VENDOR_URLS: Record<LlmProtocol, string> = {
  openai: 'https://api.openai.com/v1',
  anthropic: 'https://api.anthropic.com',
};
/**
 * How long a model's provider and price are cached. They must expire because the catalog's prices change on scheduled
 * dates.
 */
const OFFER_CACHE_TTL_MS = 3_600_000;

export type PriceRow = Selectable<Tables['prices']>;

export interface Provider {
  name: string;
  protocol: LlmProtocol;
  /** The base URL as the vendor's SDK takes it: with /v1 for OpenAI's protocol, and without it for Anthropic's. */
  url: string;
  key: string | undefined;
  /** Whether the operator has configured the provider, so that accounts without their own key can use it. */
  open: boolean;
  models: string[];
  /** This provider's id in the price catalog, or undefined if the catalog does not list it. */
  catalog: string | undefined;
}

/** The provider that serves a model, and the model's price. Without `tiers`, the model has no price. */
export type ModelOffer = {
  provider: Provider;
  model: string;
  /** Whether the price was set by the operator instead of taken from the catalog. */
  hasOperatorPrice: boolean;
  maxOutput?: number;
} & Partial<CatalogEntry>;

/** An in-memory view of the providers and prices. */
export interface Models {
  providers(): Provider[];
  /** Returns the operator's markup on prices, in hundredths of a percent. */
  markup(): number;
  offer(protocol: LlmProtocol, model: string): ModelOffer;
  /** Lists every model that has a price, whether or not the operator has configured its provider. */
  priced(): ModelOffer[];
}

/** The label under which the vault encrypts a provider's key. */
export const providerKeyName = (name: string): string => `key of the provider ${name}`;

/**
 * Matches a model name against a pattern in which `*` stands for any text. It never backtracks, so no pattern can make
 * it slow.
 */
export function matchesModelPattern(pattern: string, model: string): boolean {
  const [first = '', ...rest] = pattern.split('*');
  const last = rest.pop();
  if (last === undefined) return pattern === model;
  let at = model.startsWith(first) ? first.length : -1;
  for (const piece of rest) {
    const found = at < 0 ? -1 : model.indexOf(piece, at);
    at = found < 0 ? -1 : found + piece.length;
  }
  return at >= 0 && model.endsWith(last) && model.length - last.length >= at;
}

function priceFrom(row: PriceRow, protocol: LlmProtocol, markup: number): Price {
  const parseRate = (rate: string | null): bigint | undefined => (rate === null ? undefined : BigInt(rate));
  const [input, output] = [BigInt(row.input), BigInt(row.output)];
  const cache = {
    cacheRead: parseRate(row.cache_read),
    cacheWrite: parseRate(row.cache_write),
    cacheWriteLong: parseRate(row.cache_write_long),
  };
  const rates = completeRates(protocol, { input, output, ...cache });
  const longInput = parseRate(row.long_input) ?? input;
  // For long inputs, the cache rates rise in the same proportion as the input rate.
  const scaleRate = (rate: bigint): bigint => (input === 0n ? rate : (rate * longInput + input - 1n) / input);
  const long = {
    ...{ input: longInput, output: parseRate(row.long_output) ?? output },
    ...{
      cacheRead: scaleRate(rates.cacheRead),
      cacheWrite: scaleRate(rates.cacheWrite),
      cacheWriteLong: scaleRate(rates.cacheWriteLong),
    },
  };
  const bands = [{ above: 0, rates }, ...(row.long_above === null ? [] : [{ above: row.long_above, rates: long }])];
  return { bands, search: parseRate(row.web_search), markup };
}

/** Loads the providers and prices, and reloads them whenever they change. */
export async function watchModels(
  settings: Config['llm'],
  { db, changes, vault }: { db: Db; changes: ChangeFeed; vault: Vault },
): Promise<Models> {
  const builtIn = (protocol: LlmProtocol): Provider => {
    const { url, key } = settings[protocol];
    return {
      name: protocol,
      protocol,
      url: url ?? VENDOR_URLS[protocol],
      key,
      open: Boolean(url ?? key),
      models: [],
      catalog: protocol,
    };
  };
  const vendors = { openai: builtIn('openai'), anthropic: builtIn('anthropic') };
  const offerCache = new LRUCache<string, ModelOffer>({ max: 5000, ttl: OFFER_CACHE_TTL_MS });
  const reloadQueue = createKeyedQueue();
  let state = { providers: [] as Provider[], prices: [] as PriceRow[], markup: 0 };

  async function load(): Promise<void> {
    const [added, prices, { markup }] = await Promise.all([
      db.selectFrom('providers').selectAll().orderBy('name').execute(),
      db.selectFrom('prices').selectAll().orderBy('model').execute(),
      db.selectFrom('llm_settings').select('markup').executeTakeFirstOrThrow(),
    ]);
    const providers = added.map(
      ({ key, ...row }): Provider => ({
        ...{ ...row, open: true, catalog: findCatalogProvider(row.url) },
        key: key ? vault.unseal(providerKeyName(row.name), key) : undefined,
      }),
    );
    state = { providers: [...providers, vendors.anthropic, vendors.openai], prices, markup };
    offerCache.clear();
  }

  function resolveOffer(protocol: LlmProtocol, model: string): ModelOffer {
    const { prices, markup } = state;
    const rowOf = ({ name }: Provider): PriceRow | undefined =>
      prices.find((row) => row.provider === name && row.model === model);
    const candidates = state.providers.filter((each) => each.protocol === protocol);
    const provider =
      candidates.find(rowOf) ??
      candidates.find((each) => each.models.some((pattern) => matchesModelPattern(pattern, model))) ??
      vendors[protocol];
    const [row, listed] = [rowOf(provider), lookUpCatalogEntry(provider, model, markup)];
    if (!row) return { provider, model, hasOperatorPrice: false, ...listed };
    return {
      provider,
      model,
      hasOperatorPrice: true,
      maxOutput: row.max_output ?? undefined,
      contextWindow: listed?.contextWindow,
      tiers: new Map([['', priceFrom(row, protocol, markup)]]),
    };
  }

  function offer(protocol: LlmProtocol, model: string): ModelOffer {
    const found = offerCache.get(`${protocol} ${model}`);
    if (found) return found;
    const fresh = resolveOffer(protocol, model);
    offerCache.set(`${protocol} ${model}`, fresh);
    return fresh;
  }

  changes.subscribe('models', () => reloadQueue.run('', load));
  await reloadQueue.run('', load);
  return {
    offer,
    providers: () => state.providers,
    markup: () => state.markup,
    priced: () =>
      state.providers.flatMap((provider) => {
        const operatorPriced = state.prices.filter((row) => row.provider === provider.name).map(({ model }) => model);
        const offers = [...new Set([...operatorPriced, ...catalogModels(provider.catalog)])].map((model) =>
          offer(provider.protocol, model),
        );
        return offers.filter((each) => each.provider === provider && each.tiers);
      }),
  };
}
