import { quoted } from '../../lib/text/strings.js';
import type { AccountProviderKeys } from './account-provider-keys.js';
import type { Payer } from './balance-snapshot.js';
import { estimateCost, type RequiredFunds } from './cost-estimate.js';
import { CHAT_ENDPOINT, type LlmEndpoint, requestedOutput } from './endpoints.js';
import type { LedgerEntry } from './ledger.js';
import { badRequest, LlmError } from './llm-errors.js';
import type { ModelOffer, Models, Provider } from './models.js';
import { costOf, type Price } from './price.js';
import { analyseRequest } from './request-analysis.js';
import { asObject, type JsonObject, type LlmRequestBody } from './request-body.js';
import type { StoredResponses } from './stored-responses.js';
import { billableUsage, type MeterReading } from './token-counter.js';

export const MODEL_NAME = /^[!-~]{1,200}$/;
const STANDARD_TIERS = ['auto', 'default', 'standard', 'standard_only', 'on_demand'];
const FREE: RequiredFunds = { least: 0n, ample: 0n, most: 0n };

/** A request that has been validated and priced. It can be sent once funds are reserved. */
export interface PricedRequest {
  payer: Payer;
  endpoint: LlmEndpoint;
  provider: Provider;
  model: string;
  key: string | undefined;
  need: RequiredFunds;
  /** The request's own cap on output tokens. */
  cap: number | undefined;
  /** Whether the response's ids must be recorded as belonging to this account. */
  recordsIds: boolean;
  /**
   * Whether to drop the streamed chunk that carries only token usage. The proxy requests that chunk for billing, but
   * the caller did not ask for it and may not handle it.
   */
  hidesUsage: boolean;
  /**
   * Builds the body to send, given the amount reserved. The result's `cap` is set if the output cap had to be lowered
   * to fit that amount. Call this only once.
   */
  buildRequest(held: bigint): { body: Buffer; cap: number | undefined };
  /** Builds the ledger entry for the response so far. */
  buildEntry(reading: MeterReading): LedgerEntry | undefined;
}

export interface PricingOptions {
  models: Models;
  ownKeys: AccountProviderKeys;
  storedResponses: StoredResponses;
}

function priceFor(
  { provider, model, tiers, embedsOnly }: ModelOffer,
  { capFields, meter }: LlmEndpoint,
  json: JsonObject,
): Price {
  const fix = `Ask an administrator to run 'admin price set MODEL --provider ${provider.name}', or choose one from 'llm models'.`;
  const standard = embedsOnly && (capFields.length > 0 || !meter) ? undefined : tiers?.get('');
  if (!standard)
    throw badRequest(
      `The model ${quoted(model)} has no price on this server, so it cannot be billed.`,
      fix,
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

function providerNotConfiguredError({ name }: Provider): LlmError {
  const fix = `Its operator can set BERTH_${name.toUpperCase()}_KEY, or you can bring your own`;
  return new LlmError(503, {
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
export async function priceRequest(
  { models, ownKeys, storedResponses }: PricingOptions,
  payer: Payer,
  endpoint: LlmEndpoint,
  body: LlmRequestBody,
): Promise<PricedRequest> {
  const { json } = body;
  const { model, stream } = json;
  if (typeof model !== 'string' || !MODEL_NAME.test(model))
    throw badRequest("'model' must be a model's name.", "The command 'llm models' lists them.");
  if (typeof (stream ?? false) !== 'boolean') throw badRequest("'stream' must be true or false.", 'Correct it.');
  const offer = models.offer(endpoint.protocol, model);
  const { provider } = offer;
  // A site's visitors never use the account's own key. Calls made with that key are not priced, so no budget could
  // limit what visitors spent.
  const ownKey = payer.visitor ? undefined : await ownKeys.get(payer.accountId, provider);
  if (ownKey === undefined && !provider.open) throw providerNotConfiguredError(provider);

  const analysis = analyseRequest(json);
  if (payer.visitor && analysis.references.length > 0)
    throw badRequest("A site's route cannot refer to what the provider has stored.", 'Send the whole conversation.');
  const price = ownKey === undefined ? priceFor(offer, endpoint, json) : undefined;
  if (price && analysis.refusal) throw analysis.refusal;
  if (price && analysis.searches > 0 && price.search === undefined)
    throw badRequest(
      `Web search has no price for ${quoted(model)} on this server.`,
      'Leave that tool out.',
      'not_priced',
    );
  const storedTokens = price
    ? await storedResponses.check({ accountId: payer.accountId, provider: provider.name }, analysis.references)
    : 0;
  const cautious = analysis.cautious + storedTokens;
  const quoteInput = {
    ...analysis,
    cautious,
    most: analysis.most + storedTokens,
    model,
    contextWindow: offer.contextWindow,
    maxOutput: offer.maxOutput,
  };
  const output = price && requestedOutput(endpoint, json);
  const costQuote = price && output && endpoint.meter ? estimateCost(price, { ...quoteInput, ...output }) : undefined;
  const hidesUsage =
    endpoint === CHAT_ENDPOINT && stream === true && asObject(json.stream_options).include_usage !== true;

  const base = { payer, endpoint, provider, model, hidesUsage, key: ownKey ?? provider.key, need: costQuote ?? FREE };
  return {
    ...base,
    cap: endpoint.capFields.length === 0 ? 0 : output?.cap,
    recordsIds: price !== undefined && endpoint.storesResponse?.(json) === true,
    buildRequest: createRequestBuilder(base, body, costQuote?.capFor),
    buildEntry: createEntryBuilder(base, { price, tiers: offer.tiers, typical: analysis.typical + storedTokens }),
  };
}

/**
 * Creates `buildRequest`, which drops its reference to the body after use. A response can take a long time, and the
 * prompt should not stay in memory meanwhile.
 */
function createRequestBuilder(
  { endpoint, provider, hidesUsage }: Pick<PricedRequest, 'endpoint' | 'provider' | 'hidesUsage'>,
  unusedBody: LlmRequestBody | undefined,
  capFor?: (held: bigint) => number | undefined,
): PricedRequest['buildRequest'] {
  return (held) => {
    const body = unusedBody;
    unusedBody = undefined;
    if (!body) throw new Error('buildRequest was called twice for one call');
    const cap = capFor?.(held);
    const lowered = cap === undefined ? undefined : endpoint.lowerCap?.(body.json, cap, provider);
    const enforced = capFor && endpoint.enforceCap?.(body.json, provider);
    const usage = hidesUsage && { stream_options: { ...asObject(body.json.stream_options), include_usage: true } };
    return { body: body.edited({ ...enforced, ...lowered, ...usage }), cap: lowered && cap };
  };
}

function createEntryBuilder(
  { payer, endpoint, provider, model }: Pick<PricedRequest, 'payer' | 'endpoint' | 'provider' | 'model'>,
  { price, tiers, typical }: { price: Price | undefined; tiers: ModelOffer['tiers']; typical: number },
): PricedRequest['buildEntry'] {
  return (reading) => {
    const billable = endpoint.meter && billableUsage(reading, typical);
    if (!billable) return undefined;
    const { usage } = billable;
    // The provider may serve a call at a different tier from the one requested, and it charges for the tier that it
    // used.
    const servedPrice =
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
      cost: `${price ? costOf(servedPrice ?? price, usage) : 0}`,
      estimated: billable.estimated,
      own_key: price === undefined,
    };
  };
}
