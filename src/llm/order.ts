import { quoted } from '../lib/text.js';
import { type Body, type Json, objectAt } from './body.js';
import type { Payer } from './book.js';
import { CHAT, type Endpoint, outputAsked } from './endpoints.js';
import { inspect } from './inspect.js';
import type { Entry } from './ledger.js';
import { type Reading, usageFrom } from './meter.js';
import type { Models, Offer, Provider } from './models.js';
import type { OwnKeys } from './own-keys.js';
import { costOf, type Price } from './price.js';
import { type Need, quote } from './quote.js';
import { badRequest, Refusal } from './refusal.js';
import type { Stored } from './stored.js';

export const MODEL_NAME = /^[!-~]{1,200}$/;
const STANDARD_TIERS = ['auto', 'default', 'standard', 'standard_only', 'on_demand'];
const FREE: Need = { least: 0n, ample: 0n, most: 0n };

/** A request that has been validated and priced. It can be sent once funds are reserved. */
export interface Order {
  payer: Payer;
  endpoint: Endpoint;
  provider: Provider;
  model: string;
  key: string | undefined;
  need: Need;
  /** The request's own cap on output tokens. */
  cap: number | undefined;
  /** Whether the response's ids must be recorded as belonging to this account. */
  stores: boolean;
  /** Whether to drop the stream's usage-only chunk. The caller did not ask for it and may not handle it. */
  hidesUsage: boolean;
  /**
   * Builds the body to send, given the amount reserved. `cap` is set if the output cap had to be lowered. Call this
   * only once.
   */
  request(held: bigint): { body: Buffer; cap: number | undefined };
  /** Builds the ledger entry for the response so far. */
  entry(reading: Reading): Entry | undefined;
}

export interface OrderOptions {
  models: Models;
  ownKeys: OwnKeys;
  stored: Stored;
}

function priceFor({ provider, model, tiers, embedsOnly }: Offer, { caps, meter }: Endpoint, json: Json): Price {
  const ask = `Ask an administrator to run 'admin price set MODEL --provider ${provider.name}', or choose one from 'llm models'.`;
  const standard = embedsOnly && (caps.length > 0 || !meter) ? undefined : tiers?.get('');
  if (!standard)
    throw badRequest(
      `The model ${quoted(model)} has no price on this server, so it cannot be billed.`,
      ask,
      'model_not_priced',
    );
  const tier = json.service_tier ?? 'auto';
  const price = typeof tier !== 'string' ? undefined : STANDARD_TIERS.includes(tier) ? standard : tiers?.get(tier);
  if (price) return price;
  throw badRequest(
    `That 'service_tier' has no price for ${quoted(model)} on this server.`,
    'Leave it out.',
    'not_priced',
  );
}

function notSetUp({ name }: Provider): Refusal {
  const fix = `Its operator can set BERTH_${name.toUpperCase()}_KEY, or you can bring your own`;
  return new Refusal(503, {
    code: 'no_provider',
    message: `This server has no key for ${name}.`,
    fix,
    command: 'help llm key set',
  });
}

/**
 * Validates a request, chooses its provider and key, and estimates its cost. Throws an `LlmError` if it cannot be
 * served.
 */
export async function takeOrder(
  { models, ownKeys, stored }: OrderOptions,
  payer: Payer,
  endpoint: Endpoint,
  body: Body,
): Promise<Order> {
  const { json } = body;
  const { model, stream } = json;
  if (typeof model !== 'string' || !MODEL_NAME.test(model))
    throw badRequest("'model' must be a model's name.", "The command 'llm models' lists them.");
  if (typeof (stream ?? false) !== 'boolean') throw badRequest("'stream' must be true or false.", 'Correct it.');
  const offer = models.offer(endpoint.protocol, model);
  const { provider } = offer;
  // A call with the account's own key is not priced, so no budget could limit a visitor who used that key.
  const ownKey = payer.visitor ? undefined : await ownKeys.for(payer.accountId, provider);
  if (ownKey === undefined && !provider.open) throw notSetUp(provider);

  const findings = inspect(json);
  if (payer.visitor && findings.references.length > 0)
    throw badRequest("A site's route cannot refer to what the provider has stored.", 'Send the whole conversation.');
  const price = ownKey === undefined ? priceFor(offer, endpoint, json) : undefined;
  if (price && findings.refusal) throw findings.refusal;
  if (price && findings.searches > 0 && price.search === undefined)
    throw badRequest(
      `Web search has no price for ${quoted(model)} on this server.`,
      'Leave that tool out.',
      'not_priced',
    );
  const recalled = price
    ? await stored.check({ accountId: payer.accountId, provider: provider.name }, findings.references)
    : 0;
  const likely = findings.likely + recalled;
  const asked = {
    ...findings,
    likely,
    most: findings.most + recalled,
    model,
    contextWindow: offer.contextWindow,
    maxOutput: offer.maxOutput,
  };
  const output = price && outputAsked(endpoint, json);
  const quoteFor = price && output && endpoint.meter ? quote(price, { ...asked, ...output }) : undefined;
  const hidesUsage = endpoint === CHAT && stream === true && objectAt(json.stream_options).include_usage !== true;

  const order = { payer, endpoint, provider, model, hidesUsage, key: ownKey ?? provider.key, need: quoteFor ?? FREE };
  return {
    ...order,
    cap: endpoint.caps.length === 0 ? 0 : output?.cap,
    stores: price !== undefined && endpoint.stores?.(json) === true,
    request: requestMaker(order, body, quoteFor?.capFor),
    entry: entryMaker(order, { price, tiers: offer.tiers, usual: findings.usual + recalled }),
  };
}

/**
 * Creates `buildRequest`, which drops its reference to the body after use. A response can take a long time, and the
 * prompt should not stay in memory meanwhile.
 */
function requestMaker(
  { endpoint, provider, hidesUsage }: Pick<Order, 'endpoint' | 'provider' | 'hidesUsage'>,
  given: Body | undefined,
  capFor?: (held: bigint) => number | undefined,
): Order['request'] {
  return (held) => {
    const body = given;
    given = undefined;
    if (!body) throw new Error('a request was made twice');
    const cap = capFor?.(held);
    const lowered = cap === undefined ? undefined : endpoint.lowered?.(body.json, cap, provider);
    const enforced = capFor && endpoint.enforced?.(body.json, provider);
    const usage = hidesUsage && { stream_options: { ...objectAt(body.json.stream_options), include_usage: true } };
    return { body: body.edited({ ...enforced, ...lowered, ...usage }), cap: lowered && cap };
  };
}

function entryMaker(
  { payer, endpoint, provider, model }: Pick<Order, 'payer' | 'endpoint' | 'provider' | 'model'>,
  { price, tiers, usual }: { price: Price | undefined; tiers: Offer['tiers']; usual: number },
): Order['entry'] {
  return (reading) => {
    const found = endpoint.meter && usageFrom(reading, usual);
    if (!found) return undefined;
    const { usage } = found;
    // The provider may serve a call at a different tier from the one requested, and it charges for the tier that it
    // used.
    const served =
      reading.tier === undefined ? undefined : tiers?.get(STANDARD_TIERS.includes(reading.tier) ? '' : reading.tier);
    return {
      ...{
        fingerprint: payer.fingerprint,
        source: payer.source,
        source_name: payer.sourceName,
        provider: provider.name,
        model,
      },
      ...{
        input: usage.input,
        output: usage.output,
        cache_read: usage.cacheRead,
        cache_write: usage.cacheWrite + usage.cacheWriteLong,
      },
      cost: `${price ? costOf(served ?? price, usage) : 0}`,
      estimated: found.estimated,
      own_key: price === undefined,
    };
  };
}
