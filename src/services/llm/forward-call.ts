import { once } from 'node:events';
import type { IncomingMessage, ServerResponse } from 'node:http';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Logger } from 'pino';
import type { Dispatcher } from 'undici';
import { errorCode } from '../../lib/errors.js';
import type { AdmittedCall } from './admission-control.js';
import type { LedgerEntry, StoredReservation } from './ledger.js';
import { LlmError } from './llm-errors.js';
import { totalInputTokens } from './price.js';
import type { PricedRequest } from './priced-request.js';
import { type ProviderResponseOptions, readBufferedResponse, relayEvents } from './provider-response.js';
import { asArray } from './request-body.js';
import type { Reservations } from './reservations.js';
import type { StoredResponses } from './stored-responses.js';
import { emptyReading, type MeterReading } from './token-counter.js';

const FORWARDED_REQUEST_HEADERS = ['accept', 'anthropic-version', 'anthropic-beta', 'openai-beta', 'user-agent'];
const FORWARDED_RESPONSE_HEADERS = [
  'content-type',
  'request-id',
  'x-request-id',
  'retry-after',
  'retry-after-ms',
  'x-should-retry',
];
/**
 * How long a stream is still read after the caller disconnects, in case the provider is about to report the real usage.
 */
const DISCONNECT_GRACE_MS = 2000;
/**
 * The longest time to delay the end of a response while its charge is written to the ledger. The limit matters when the
 * database is unavailable.
 */
const SETTLE_WAIT_MS = 2000;
/**
 * A model's reasoning tokens are billed but not shown. If the provider reports no usage, they are estimated from the
 * wait for the first output: `tokensPerSecond` for each second beyond `afterMs`.
 */
const REASONING_ESTIMATE = { afterMs: 5000, tokensPerSecond: 40 };

export interface LlmExchange {
  request: IncomingMessage;
  response: ServerResponse;
  /** Aborts when the caller disconnects. */
  disconnected: AbortSignal;
  /**
   * Aborting this stops the call immediately. The abort reason is sent to the caller if the response has not started.
   */
  controller: AbortController;
  /** Counts the bytes that this call buffers against the account's limit. */
  memory: Pick<AdmittedCall, 'count' | 'release'>;
}

export interface ForwardCallOptions {
  reservations: Reservations;
  storedResponses: StoredResponses;
  dispatcher(): Dispatcher;
  log: Logger;
}

function send(
  dispatcher: Dispatcher,
  priced: PricedRequest,
  body: Buffer,
  { request, controller }: LlmExchange,
): Promise<Dispatcher.ResponseData> {
  const { provider, endpoint, key } = priced;
  const isAnthropic = endpoint.protocol === 'anthropic';
  const headers: Record<string, string> = {
    'content-type': 'application/json',
    ...(isAnthropic && { 'anthropic-version': '2023-06-01' }),
  };
  for (const name of FORWARDED_REQUEST_HEADERS) if (request.headers[name]) headers[name] = `${request.headers[name]}`;
  if (key) Object.assign(headers, isAnthropic ? { 'x-api-key': key } : { authorization: `Bearer ${key}` });
  const { origin, pathname } = new URL(provider.url + endpoint.path);
  const path = isAnthropic && /[?&]beta=true(&|$)/.test(request.url ?? '') ? `${pathname}?beta=true` : pathname;
  return dispatcher.request({ origin, path, method: 'POST', headers, body, signal: controller.signal });
}

function abortAfterDisconnect({ disconnected, controller }: LlmExchange): void {
  const scheduleAbort = (): void => void setTimeout(() => controller.abort(), DISCONNECT_GRACE_MS).unref();
  if (disconnected.aborted) scheduleAbort();
  else disconnected.addEventListener('abort', scheduleAbort);
}

/**
 * Runs one call: reserves funds, forwards the request, meters the response and settles the charge. Throws if the
 * response could not be started or had to be aborted.
 */
export async function forwardCall(
  { reservations, storedResponses, dispatcher, log }: ForwardCallOptions,
  priced: PricedRequest,
  exchange: LlmExchange,
): Promise<void> {
  const { payer, provider, model, need, key } = priced;
  const { response, disconnected, controller } = exchange;
  const [reading, meter] = [emptyReading(), priced.endpoint.meter?.()];
  const progress: { sent?: number; firstOutput?: number; cap?: number } = { cap: priced.cap };
  function currentEntry(): LedgerEntry | undefined {
    const { sent = Date.now(), firstOutput = Date.now(), cap = Number.POSITIVE_INFINITY } = progress;
    const reasoningTokens =
      ((firstOutput - sent - REASONING_ESTIMATE.afterMs) / 1000) * REASONING_ESTIMATE.tokensPerSecond;
    return priced.buildEntry({
      ...reading,
      hiddenTokens: Math.max(0, Math.min(reasoningTokens, cap - reading.visibleTokens)),
    });
  }
  function buildOutgoingBody(held: bigint): Buffer {
    const { body, cap } = priced.buildRequest(held);
    if (cap !== undefined) response.setHeader('x-berth-max-tokens', cap);
    Object.assign(progress, { sent: Date.now(), cap: cap ?? priced.cap });
    return body;
  }
  const fallback = (): StoredReservation['fallback'] =>
    currentEntry() ?? { fingerprint: payer.fingerprint, source: payer.source };
  const reservation = await reservations.reserve({ payer, model, need, fallback, signal: disconnected });
  /** Nothing is charged until the provider has accepted the call. */
  let billable = false;
  let bufferedBody: Buffer | string | undefined;
  let idsRecorded: Promise<void> | undefined;

  const onMessage: ProviderResponseOptions['onMessage'] = (message) => {
    meter?.(reading, message);
    if (reading.visibleTokens > 0) progress.firstOutput ??= Date.now();
    if (priced.recordsIds && reading.final) idsRecorded ??= recordStoredIds(storedResponses, priced, reading);
    return !(priced.hidesUsage && message.usage && asArray(message.choices).length === 0 && !message.error);
  };

  try {
    disconnected.throwIfAborted();
    controller.signal.throwIfAborted();
    const upstream = await send(dispatcher(), priced, buildOutgoingBody(reservation.amount), exchange).catch(
      (error: unknown) => {
        billable = controller.signal.aborted || errorCode(error) === 'UND_ERR_HEADERS_TIMEOUT';
        throw error;
      },
    );
    exchange.memory.release();
    billable = upstream.statusCode < 300;
    response.statusCode = upstream.statusCode >= 300 && upstream.statusCode < 400 ? 502 : upstream.statusCode;
    for (const name of FORWARDED_RESPONSE_HEADERS)
      if (upstream.headers[name]) response.setHeader(name, upstream.headers[name]);
    const options = { source: upstream.body, key, onMessage };
    if (!billable || !`${upstream.headers['content-type']}`.startsWith('text/event-stream'))
      bufferedBody = await readBufferedResponse(options, !billable, exchange.memory.count);
    else {
      response.setHeader('cache-control', 'no-cache');
      // The first event usually arrives with the headers. Delaying the flush lets both go out in one packet.
      setImmediate(() => {
        abortAfterDisconnect(exchange);
        if (!response.headersSent && !disconnected.aborted) response.flushHeaders();
      });
      await relayEvents(options, response, [disconnected, controller.signal]);
    }
  } catch (error) {
    if (error instanceof LlmError) throw error;
    if (controller.signal.aborted || disconnected.aborted) throw controller.signal.reason ?? disconnected.reason;
    const reason = errorCode(error) ?? 'no whole answer';
    log.warn({ provider: provider.name, reason }, 'a call to an LLM provider failed');
    const message = `The provider ${provider.name} could not be reached, or its response was cut short (${reason}).`;
    throw new LlmError(/TIMEOUT/.test(reason) ? 504 : 502, { code: 'upstream_failed', message, fix: 'Try again.' }, 1);
  } finally {
    if (priced.recordsIds) idsRecorded ??= recordStoredIds(storedResponses, priced, reading);
    const settled = Promise.all([reservation.settle(billable ? currentEntry() : undefined), idsRecorded]);
    await Promise.race([settled, sleep(SETTLE_WAIT_MS, undefined, { ref: false })]);
  }
  response.end(bufferedBody ?? '');
  // A large response counts against the account's memory limit until the caller has received it.
  if (bufferedBody instanceof Buffer && !disconnected.aborted)
    await once(response, 'close', { signal: controller.signal });
}

function recordStoredIds(
  storedResponses: StoredResponses,
  { payer, provider }: PricedRequest,
  { ids, usage }: MeterReading,
): Promise<void> {
  const output = usage?.output ?? 0;
  return storedResponses.record({ accountId: payer.accountId, provider: provider.name }, ids, {
    output,
    whole: (usage ? totalInputTokens(usage) : 0) + output,
  });
}
