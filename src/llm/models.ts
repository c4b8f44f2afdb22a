import type { Selectable } from 'kysely';
import { LRUCache } from 'lru-cache';
import type { Changes } from '../db/changes.js';
import type { Db, Tables } from '../db/schema.js';
import type { Vault } from '../db/vault.js';
import type { Config } from '../lib/config.js';
import { createKeyedQueue } from '../lib/queue.js';
import { type CatalogEntry, catalogAt, catalogModels, lookUp } from './catalog.js';
import { completeRates, type Price, type Protocol } from './price.js';

const VENDOR_URLS: Record<Protocol, string> = {
  openai: 'https://api.openai.com/v1',
  anthropic: 'https://api.anthropic.com',
};
/** How long an offer is cached. Offers must expire because the catalog's prices change on scheduled dates. */
const REMEMBERED_MS = 3_600_000;

export type PriceRow = Selectable<Tables['prices']>;

export interface Provider {
  name: string;
  protocol: Protocol;
  /** The base URL as the vendor's SDK takes it: with /v1 for OpenAI's protocol, and without it for Anthropic's. */
  url: string;
  key: string | undefined;
  /** Whether the operator has configured the provider, so that accounts without their own key can use it. */
  open: boolean;
  models: string[];
  catalog: string | undefined;
}

/** The provider that serves a model, and the model's price. Without `tiers`, the model has no price. */
export type Offer = {
  provider: Provider;
  model: string;
  /** Whether the price was set by the operator instead of taken from the catalog. */
  operators: boolean;
  maxOutput?: number;
} & Partial<CatalogEntry>;

/** An in-memory view of the providers and prices. */
export interface Models {
  providers(): Provider[];
  markup(): number;
  offer(protocol: Protocol, model: string): Offer;
  /** Lists every model that has a price, whether or not the operator has configured its provider. */
  priced(): Offer[];
}

/** The label under which the vault encrypts a provider's key. */
export const providerKeyName = (name: string): string => `key of the provider ${name}`;

/**
 * Matches a model name against a pattern in which `*` stands for any text. It never backtracks, so no pattern can make
 * it slow.
 */
export function matches(pattern: string, model: string): boolean {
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

function priceFrom(row: PriceRow, protocol: Protocol, markup: number): Price {
  const given = (rate: string | null): bigint | undefined => (rate === null ? undefined : BigInt(rate));
  const [input, output] = [BigInt(row.input), BigInt(row.output)];
  const cache = {
    cacheRead: given(row.cache_read),
    cacheWrite: given(row.cache_write),
    cacheWriteLong: given(row.cache_write_long),
  };
  const rates = completeRates(protocol, { input, output, ...cache });
  const longInput = given(row.long_input) ?? input;
  // For long inputs, the cache rates rise in the same proportion as the input rate.
  const raised = (rate: bigint): bigint => (input === 0n ? rate : (rate * longInput + input - 1n) / input);
  const long = {
    ...{ input: longInput, output: given(row.long_output) ?? output },
    ...{
      cacheRead: raised(rates.cacheRead),
      cacheWrite: raised(rates.cacheWrite),
      cacheWriteLong: raised(rates.cacheWriteLong),
    },
  };
  const bands = [{ above: 0, rates }, ...(row.long_above === null ? [] : [{ above: row.long_above, rates: long }])];
  return { bands, search: given(row.web_search), markup };
}

/** Loads the providers and prices, and reloads them whenever they change. */
export async function watchModels(
  settings: Config['llm'],
  { db, changes, vault }: { db: Db; changes: Changes; vault: Vault },
): Promise<Models> {
  const builtIn = (protocol: Protocol): Provider => {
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
  const remembered = new LRUCache<string, Offer>({ max: 5000, ttl: REMEMBERED_MS });
  const turns = createKeyedQueue();
  let state = { providers: [] as Provider[], prices: [] as PriceRow[], markup: 0 };

  async function load(): Promise<void> {
    const [added, prices, { markup }] = await Promise.all([
      db.selectFrom('providers').selectAll().orderBy('name').execute(),
      db.selectFrom('prices').selectAll().orderBy('model').execute(),
      db.selectFrom('llm_settings').select('markup').executeTakeFirstOrThrow(),
    ]);
    const providers = added.map(
      ({ key, ...row }): Provider => ({
        ...{ ...row, open: true, catalog: catalogAt(row.url) },
        key: key ? vault.unseal(providerKeyName(row.name), key) : undefined,
      }),
    );
    state = { providers: [...providers, vendors.anthropic, vendors.openai], prices, markup };
    remembered.clear();
  }

  function find(protocol: Protocol, model: string): Offer {
    const { prices, markup } = state;
    const rowOf = ({ name }: Provider): PriceRow | undefined =>
      prices.find((row) => row.provider === name && row.model === model);
    const able = state.providers.filter((each) => each.protocol === protocol);
    const provider =
      able.find(rowOf) ??
      able.find((each) => each.models.some((pattern) => matches(pattern, model))) ??
      vendors[protocol];
    const [row, listed] = [rowOf(provider), lookUp(provider, model, markup)];
    if (!row) return { provider, model, operators: false, ...listed };
    return {
      provider,
      model,
      operators: true,
      maxOutput: row.max_output ?? undefined,
      contextWindow: listed?.contextWindow,
      tiers: new Map([['', priceFrom(row, protocol, markup)]]),
    };
  }

  function offer(protocol: Protocol, model: string): Offer {
    const found = remembered.get(`${protocol} ${model}`);
    if (found) return found;
    const fresh = find(protocol, model);
    remembered.set(`${protocol} ${model}`, fresh);
    return fresh;
  }

  changes.subscribe('models', () => turns.run('', load));
  await turns.run('', load);
  return {
    offer,
    providers: () => state.providers,
    markup: () => state.markup,
    priced: () =>
      state.providers.flatMap((provider) => {
        const own = state.prices.filter((row) => row.provider === provider.name).map(({ model }) => model);
        const offers = [...new Set([...own, ...catalogModels(provider.catalog)])].map((model) =>
          offer(provider.protocol, model),
        );
        return offers.filter((each) => each.provider === provider && each.tiers);
      }),
  };
}
