import { once } from 'node:events';
import type { IncomingMessage, ServerResponse } from 'node:http';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Logger } from 'pino';
import type { Dispatcher } from 'undici';
import { errorCode } from '../lib/errors.js';
import { type AnswerOptions, readWhole, relayEvents } from './answer.js';
import { listAt } from './body.js';
import type { Admitted } from './intake.js';
import type { Entry, Hold } from './ledger.js';
import { emptyReading, type Reading } from './meter.js';
import type { Order } from './order.js';
import { inputOf } from './price.js';
import { Refusal } from './refusal.js';
import type { Stored } from './stored.js';
import type { Teller } from './teller.js';

const SENT_HEADERS = ['accept', 'anthropic-version', 'anthropic-beta', 'openai-beta', 'user-agent'];
const ANSWERED_HEADERS = [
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
const LAST_CHANCE_MS = 2000;
/**
 * A response is not finished until its charge is in the ledger. This bounds that wait, in case the database is
 * unavailable.
 */
const SETTLE_WAIT_MS = 2000;
/** Reasoning tokens are hidden, so they are estimated from how long the first output took beyond a normal delay. */
const THINKING = { afterMs: 5000, tokensASecond: 40 };

export interface Exchange {
  request: IncomingMessage;
  response: ServerResponse;
  /** Aborts when the caller disconnects. */
  left: AbortSignal;
  /**
   * Aborting this stops the call immediately. The abort reason is sent to the caller if the response has not started.
   */
  cut: AbortController;
  /** Counts the bytes that this call buffers against the account's limit. */
  memory: Pick<Admitted, 'count' | 'release'>;
}

export interface CallOptions {
  teller: Teller;
  stored: Stored;
  dispatcher(): Dispatcher;
  log: Logger;
}

function send(
  dispatcher: Dispatcher,
  order: Order,
  body: Buffer,
  { request, cut }: Exchange,
): Promise<Dispatcher.ResponseData> {
  const { provider, endpoint, key } = order;
  const isAnthropic = endpoint.protocol === 'anthropic';
  const headers: Record<string, string> = {
    'content-type': 'application/json',
    ...(isAnthropic && { 'anthropic-version': '2023-06-01' }),
  };
  for (const name of SENT_HEADERS) if (request.headers[name]) headers[name] = `${request.headers[name]}`;
  if (key) Object.assign(headers, isAnthropic ? { 'x-api-key': key } : { authorization: `Bearer ${key}` });
  const { origin, pathname } = new URL(provider.url + endpoint.path);
  const path = isAnthropic && /[?&]beta=true(&|$)/.test(request.url ?? '') ? `${pathname}?beta=true` : pathname;
  return dispatcher.request({ origin, path, method: 'POST', headers, body, signal: cut.signal });
}

function afterLeaving({ left, cut }: Exchange): void {
  const soon = (): void => void setTimeout(() => cut.abort(), LAST_CHANCE_MS).unref();
  if (left.aborted) soon();
  else left.addEventListener('abort', soon);
}

/**
 * Runs one call: reserves funds, forwards the request, meters the response and settles the charge. Throws if the
 * response could not be started or had to be aborted.
 */
export async function makeCall(
  { teller, stored, dispatcher, log }: CallOptions,
  order: Order,
  exchange: Exchange,
): Promise<void> {
  const { payer, provider, model, need, key } = order;
  const { response, left, cut } = exchange;
  const [reading, meter] = [emptyReading(), order.endpoint.meter?.()];
  const clock: { sent?: number; firstOutput?: number; cap?: number } = { cap: order.cap };
  function entry(): Entry | undefined {
    const { sent = Date.now(), firstOutput = Date.now(), cap = Number.POSITIVE_INFINITY } = clock;
    const thought = ((firstOutput - sent - THINKING.afterMs) / 1000) * THINKING.tokensASecond;
    return order.entry({ ...reading, unseen: Math.max(0, Math.min(thought, cap - reading.seen)) });
  }
  function outgoing(held: bigint): Buffer {
    const { body, cap } = order.request(held);
    if (cap !== undefined) response.setHeader('x-berth-max-tokens', cap);
    Object.assign(clock, { sent: Date.now(), cap: cap ?? order.cap });
    return body;
  }
  const fallback = (): Hold['fallback'] => entry() ?? { fingerprint: payer.fingerprint, source: payer.source };
  const reservation = await teller.reserve({ payer, model, need, fallback, signal: left });
  /** Nothing is charged until the provider has accepted the call. */
  let billable = false;
  let whole: Buffer | string | undefined;
  let noted: Promise<void> | undefined;

  const onMessage: AnswerOptions['onMessage'] = (message) => {
    meter?.(reading, message);
    if (reading.seen > 0) clock.firstOutput ??= Date.now();
    if (order.stores && reading.final) noted ??= noteStored(stored, order, reading);
    return !(order.hidesUsage && message.usage && listAt(message.choices).length === 0 && !message.error);
  };

  try {
    left.throwIfAborted();
    cut.signal.throwIfAborted();
    const answer = await send(dispatcher(), order, outgoing(reservation.amount), exchange).catch((error: unknown) => {
      billable = cut.signal.aborted || errorCode(error) === 'UND_ERR_HEADERS_TIMEOUT';
      throw error;
    });
    exchange.memory.release();
    billable = answer.statusCode < 300;
    response.statusCode = answer.statusCode >= 300 && answer.statusCode < 400 ? 502 : answer.statusCode;
    for (const name of ANSWERED_HEADERS) if (answer.headers[name]) response.setHeader(name, answer.headers[name]);
    const options = { source: answer.body, key, onMessage };
    if (!billable || !`${answer.headers['content-type']}`.startsWith('text/event-stream'))
      whole = await readWhole(options, !billable, exchange.memory.count);
    else {
      response.setHeader('cache-control', 'no-cache');
      // The first event usually arrives with the headers. Delaying the flush lets both go out in one packet.
      setImmediate(() => {
        afterLeaving(exchange);
        if (!response.headersSent && !left.aborted) response.flushHeaders();
      });
      await relayEvents(options, response, [left, cut.signal]);
    }
  } catch (error) {
    if (error instanceof Refusal) throw error;
    if (cut.signal.aborted || left.aborted) throw cut.signal.reason ?? left.reason;
    const reason = errorCode(error) ?? 'no whole answer';
    log.warn({ provider: provider.name, reason }, 'a call to an LLM provider failed');
    const message = `The provider ${provider.name} could not be reached, or its response was cut short (${reason}).`;
    throw new Refusal(/TIMEOUT/.test(reason) ? 504 : 502, { code: 'upstream_failed', message, fix: 'Try again.' }, 1);
  } finally {
    if (order.stores) noted ??= noteStored(stored, order, reading);
    const settled = Promise.all([reservation.settle(billable ? entry() : undefined), noted]);
    await Promise.race([settled, sleep(SETTLE_WAIT_MS, undefined, { ref: false })]);
  }
  response.end(whole ?? '');
  // A large response counts against the account's memory limit until the caller has received it.
  if (whole instanceof Buffer && !left.aborted) await once(response, 'close', { signal: cut.signal });
}

function noteStored(stored: Stored, { payer, provider }: Order, { ids, usage }: Reading): Promise<void> {
  const output = usage?.output ?? 0;
  return stored.record({ accountId: payer.accountId, provider: provider.name }, ids, {
    output,
    whole: (usage ? inputOf(usage) : 0) + output,
  });
}
