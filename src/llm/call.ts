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
/** After the caller has left a stream, it is read for this much longer, in case its real usage is about to come. */
const LAST_CHANCE_MS = 2000;
/** An answer is kept back until its charge is in the ledger, but not for a database that is away. */
const SETTLE_WAIT_MS = 2000;
/** Reasoning is not shown, so an estimate goes by how long the first output took, beyond any ordinary wait. */
const THINKING = { afterMs: 5000, tokensASecond: 40 };

export interface Exchange {
  request: IncomingMessage;
  response: ServerResponse;
  /** Aborts when the caller has gone. */
  left: AbortSignal;
  /** Aborting it ends the call at once, with its reason if that can still be sent. */
  cut: AbortController;
  /** What the account may have in memory. */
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

/** Holds, forwards, meters and settles one call. It throws if it could not begin an answer, or had to break one off. */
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
  /** Until the provider has taken the call on, there is nothing to pay for. */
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
      // The first event has usually come with the headers, and then one packet does for both.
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
    const message = `The provider ${provider.name} could not be reached, or broke off its answer (${reason}).`;
    throw new Refusal(/TIMEOUT/.test(reason) ? 504 : 502, { code: 'upstream_failed', message, fix: 'Try again.' }, 1);
  } finally {
    if (order.stores) noted ??= noteStored(stored, order, reading);
    const settled = Promise.all([reservation.settle(billable ? entry() : undefined), noted]);
    await Promise.race([settled, sleep(SETTLE_WAIT_MS, undefined, { ref: false })]);
  }
  response.end(whole ?? '');
  // A large answer counts against the account until its caller has taken it.
  if (whole instanceof Buffer && !left.aborted) await once(response, 'close', { signal: cut.signal });
}

function noteStored(stored: Stored, { payer, provider }: Order, { ids, usage }: Reading): Promise<void> {
  const output = usage?.output ?? 0;
  return stored.record({ accountId: payer.accountId, provider: provider.name }, ids, {
    output,
    whole: (usage ? inputOf(usage) : 0) + output,
  });
}
