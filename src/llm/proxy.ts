import { randomUUID } from 'node:crypto';
import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Logger } from 'pino';
import type { Accounts } from '../accounts/accounts.js';
import type { Changes } from '../db/changes.js';
import type { Addresses } from '../lib/addresses.js';
import type { Limits } from '../lib/limits.js';
import { type LlmOutcome, type Meters, stopwatch } from '../lib/meters.js';
import { lazily, undici } from '../lib/on-demand.js';
import { reportable } from '../lib/report.js';
import { faultStatus } from '../lib/statuses.js';
import { formatDuration } from '../lib/units.js';
import { parseBody } from './body.js';
import type { Payer } from './book.js';
import { type Exchange, makeCall } from './call.js';
import { ENDPOINTS, type Endpoint } from './endpoints.js';
import { createIntake } from './intake.js';
import { modelsAnswer } from './listing.js';
import { type Order, type OrderOptions, takeOrder } from './order.js';
import type { Protocol } from './price.js';
import { forVisitor, Refusal, vendorError } from './refusal.js';
import type { Stored } from './stored.js';
import type { Teller } from './teller.js';

/** How long a provider may stay silent. The vendors' SDKs also time out after ten minutes. */
const SILENCE_MS = 600_000;

/**
 * Resolves to the payer for a request, or throws. It is called again during the call whenever the result may have
 * changed.
 */
export type Identify = () => Promise<Payer>;

/** The HTTP proxy that forwards LLM calls to providers and bills them to accounts. */
export interface LlmProxy {
  /** Handles one request, whose `path` starts at /v1. This never rejects. */
  serve(request: IncomingMessage, response: ServerResponse, path: string, identify: Identify): Promise<void>;
  /** Aborts the calls in progress, and settles them. */
  close(): Promise<void>;
}

interface Options extends OrderOptions {
  teller: Teller;
  stored: Stored;
  accounts: Accounts;
  changes: Changes;
  addresses: Addresses;
  limits: Limits;
  meters: Meters;
  log: Logger;
}

interface OpenCall {
  payer: Payer;
  identify: Identify;
  cut: AbortController;
  done: Promise<unknown>;
}

function closedPath(): Refusal {
  const fix = `POST to one of: ${[...ENDPOINTS.keys()].join(', ')}; or GET /v1/models.`;
  return new Refusal(404, {
    code: 'not_found',
    message: 'That path is not supported, because its cost cannot be metered.',
    fix,
  });
}

/**
 * Classifies a call for metrics. `broken` is set if the proxy aborted the call, which can happen after a 200 has been
 * sent.
 */
function outcomeOf(status: number, left: boolean, broken: boolean): LlmOutcome {
  if (left) return 'cancelled';
  if (status >= 400) return status < 500 ? 'refused' : 'failed';
  return broken ? 'failed' : 'ok';
}

export function createLlmProxy(options: Options): LlmProxy {
  const { accounts, changes, addresses, limits, meters, log } = options;
  const dispatcher = lazily(
    () => new (undici().Agent)({ headersTimeout: SILENCE_MS, bodyTimeout: SILENCE_MS, keepAliveTimeout: 30_000 }),
  );
  const parts = { ...options, dispatcher };
  const intake = createIntake(limits);
  const open = new Set<OpenCall>();
  const stopping = new Refusal(
    503,
    { code: 'stopping', message: 'The server is stopping.', fix: 'Try again shortly.' },
    5,
  );
  let closed = false;

  /** Aborts the calls whose token, key, account or machine is no longer allowed to spend. */
  async function review(accountId: string | undefined, keysToo: boolean): Promise<void> {
    const valid = new Map<string, Promise<boolean>>();
    const revoked = new Refusal(403, {
      code: 'revoked',
      message: 'The key was removed, or the account locked, during the call.',
    });
    async function check({ payer, identify, cut }: OpenCall): Promise<void> {
      await identify().catch((error: unknown) => error instanceof Refusal && cut.abort(error));
      const id = payer.accountId + payer.fingerprint;
      if (keysToo && !valid.has(id)) valid.set(id, accounts.stillValid(payer));
      if ((await valid.get(id)) === false) cut.abort(revoked);
    }
    await Promise.all([...open].filter(({ payer }) => (accountId ?? payer.accountId) === payer.accountId).map(check));
  }
  changes.subscribe('account', (id) => review(id, true));
  for (const topic of ['machine', 'app'] as const) changes.subscribe(topic, () => review(undefined, false));

  /**
   * Reads and prices a request. This is a separate function so that no variable keeps the prompt in memory while the
   * response is awaited.
   */
  async function order(payer: Payer, endpoint: Endpoint, reading: Promise<Buffer>): Promise<Order> {
    return takeOrder(options, payer, endpoint, await parseBody(await reading));
  }

  async function call(payer: Payer, endpoint: Endpoint, exchange: Omit<Exchange, 'memory'>): Promise<void> {
    const admitted = intake.admit(payer);
    const overdue = (): Refusal =>
      new Refusal(504, {
        code: 'timeout',
        message: `The call took more than ${formatDuration(limits.llmTime)}, which is the limit.`,
      });
    const timer = setTimeout(() => exchange.cut.abort(overdue()), limits.llmTime * 1000);
    try {
      const taken = await order(payer, endpoint, admitted.read(exchange.request, exchange.cut.signal));
      await makeCall(parts, taken, { ...exchange, memory: admitted });
    } finally {
      clearTimeout(timer);
      admitted.leave();
    }
  }

  function refuse(response: ServerResponse, protocol: Protocol, error: unknown, id: string): void {
    if (response.headersSent) return void response.destroy();
    const problem = reportable(error, log, id);
    const refusal = problem instanceof Refusal ? problem : new Refusal(faultStatus(problem), problem, 1);
    const retry =
      refusal.retryAfter === undefined ? { 'x-should-retry': 'false' } : { 'retry-after': `${refusal.retryAfter}` };
    response.writeHead(refusal.status, {
      'content-type': 'application/json',
      'request-id': id,
      'x-request-id': id,
      ...retry,
    });
    response.end(JSON.stringify(vendorError(protocol, refusal, addresses.ssh(), id)));
  }

  return {
    async serve(request, response, path, identify) {
      const endpoint = ENDPOINTS.get(path);
      const protocol =
        endpoint?.protocol ??
        (request.headers['anthropic-version'] || path.startsWith('/v1/messages') ? 'anthropic' : 'openai');
      // A pipelined request has no socket yet, so it would never be notified that its caller had disconnected.
      if (!response.socket) return void request.socket.destroy();
      const left = new AbortController();
      response.once('close', () => response.writableEnded || left.abort());
      const [requestId, elapsed] = [randomUUID(), stopwatch()];
      let payer: Payer | undefined;
      let code: string | undefined;
      try {
        payer = await identify();
        if (closed) throw stopping;
        if (request.method === 'GET' && /^\/v1\/models(\/|$)/.test(path)) {
          const answer = await modelsAnswer(options, payer.accountId, protocol, path.slice('/v1/models/'.length));
          return void response.writeHead(200, { 'content-type': 'application/json' }).end(JSON.stringify(answer));
        }
        if (!endpoint || request.method !== 'POST') throw closedPath();
        const cut = new AbortController();
        const entry = {
          payer,
          identify,
          cut,
          done: call(payer, endpoint, { request, response, cut, left: left.signal }),
        };
        open.add(entry);
        await entry.done.finally(() => open.delete(entry));
      } catch (error) {
        code = error instanceof Refusal ? error.code : 'internal';
        if (!left.signal.aborted)
          refuse(response, protocol, payer?.visitor && error instanceof Refusal ? forVisitor(error) : error, requestId);
        request.resume();
      } finally {
        const status = response.statusCode;
        const outcome = outcomeOf(status, left.signal.aborted, code !== undefined);
        meters.llmCalls[outcome]++;
        const what = { requestId, route: endpoint && path, key: payer?.fingerprint };
        log.info(
          { ...what, status, outcome, code: outcome === 'cancelled' ? undefined : code, ms: elapsed() },
          'llm call',
        );
      }
    },
    async close() {
      closed = true;
      for (const { cut } of open) cut.abort(stopping);
      await Promise.allSettled([...open].map(({ done }) => done));
      await dispatcher.ifMade()?.destroy();
    },
  };
}
