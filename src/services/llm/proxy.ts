import { randomUUID } from 'node:crypto';
import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Logger } from 'pino';
import type { Addresses } from '../../config/addresses.js';
import type { Limits } from '../../config/limits.js';
import type { Accounts } from '../../core/accounts/accounts.js';
import { type LlmOutcome, type Meters, stopwatch } from '../../core/quotas/meters.js';
import { lazily, undici } from '../../lib/async/lazy-imports.js';
import { serverErrorStatusOf } from '../../lib/errors.js';
import { formatDuration } from '../../lib/text/units.js';
import { toUserError } from '../../lib/user-errors.js';
import type { ChangeFeed } from '../../storage/db/change-feed.js';
import { createLlmAdmissionControl } from './admission-control.js';
import type { Payer } from './balance-snapshot.js';
import { LLM_ENDPOINTS, type LlmEndpoint } from './endpoints.js';
import { forwardCall, type LlmExchange } from './forward-call.js';
import { LlmError, redactForVisitor, toVendorError } from './llm-errors.js';
import { buildModelsResponse } from './model-list.js';
import type { LlmProtocol } from './price.js';
import { type PricedRequest, type PricingOptions, priceRequest } from './priced-request.js';
import { parseBody } from './request-body.js';
import type { Reservations } from './reservations.js';
import type { StoredResponses } from './stored-responses.js';

/** How long a provider may stay silent. The vendors' SDKs also time out after ten minutes. */
const PROVIDER_TIMEOUT_MS = 600_000;

/**
 * Resolves to the payer for a request, or throws. It is called again during an LLM call whenever an account, machine or
 * app changes, so that a call that loses its access is aborted.
 */
export type IdentifyPayer = () => Promise<Payer>;

/** The HTTP proxy that forwards LLM calls to providers and bills them to accounts. */
export interface LlmProxy {
  /** Handles one request, whose `path` starts at /v1. This never rejects. */
  serve(request: IncomingMessage, response: ServerResponse, path: string, identify: IdentifyPayer): Promise<void>;
  /** Aborts the calls in progress, and settles them. */
  close(): Promise<void>;
}

interface Options extends PricingOptions {
  reservations: Reservations;
  storedResponses: StoredResponses;
  accounts: Accounts;
  changes: ChangeFeed;
  addresses: Addresses;
  limits: Limits;
  meters: Meters;
  log: Logger;
}

interface ActiveCall {
  payer: Payer;
  identify: IdentifyPayer;
  controller: AbortController;
  done: Promise<unknown>;
}

function unsupportedPathError(): LlmError {
  const fix = `POST to one of: ${[...LLM_ENDPOINTS.keys()].join(', ')}; or GET /v1/models.`;
  return new LlmError(404, {
    code: 'not_found',
    message: 'That path is not supported, because its cost cannot be metered.',
    fix,
  });
}

/**
 * Classifies a call for metrics. `broken` is set if the proxy aborted the call, which can happen after a 200 has been
 * sent.
 */
function outcomeOf(status: number, disconnected: boolean, broken: boolean): LlmOutcome {
  if (disconnected) return 'cancelled';
  if (status >= 400) return status < 500 ? 'refused' : 'failed';
  return broken ? 'failed' : 'ok';
}

export function createLlmProxy(options: Options): LlmProxy {
  const { accounts, changes, addresses, limits, meters, log } = options;
  const dispatcher = lazily(
    () =>
      new (undici().Agent)({
        headersTimeout: PROVIDER_TIMEOUT_MS,
        bodyTimeout: PROVIDER_TIMEOUT_MS,
        keepAliveTimeout: 30_000,
      }),
  );
  const parts = { ...options, dispatcher };
  const admission = createLlmAdmissionControl(limits);
  const activeCalls = new Set<ActiveCall>();
  const stoppingError = new LlmError(
    503,
    { code: 'stopping', message: 'The server is stopping.', fix: 'Try again shortly.' },
    5,
  );
  let closed = false;

  /** Aborts the calls whose token, key, account or machine is no longer allowed to spend. */
  async function abortRevokedCalls(accountId: string | undefined, checkKeys: boolean): Promise<void> {
    const valid = new Map<string, Promise<boolean>>();
    const revoked = new LlmError(403, {
      code: 'revoked',
      message: 'The key was removed, or the account locked, during the call.',
    });
    async function check({ payer, identify, controller }: ActiveCall): Promise<void> {
      await identify().catch((error: unknown) => error instanceof LlmError && controller.abort(error));
      const id = payer.accountId + payer.fingerprint;
      if (checkKeys && !valid.has(id)) valid.set(id, accounts.isKeyValid(payer));
      if ((await valid.get(id)) === false) controller.abort(revoked);
    }
    await Promise.all(
      [...activeCalls].filter(({ payer }) => (accountId ?? payer.accountId) === payer.accountId).map(check),
    );
  }
  changes.subscribe('account', (id) => abortRevokedCalls(id, true));
  for (const topic of ['machine', 'app'] as const) changes.subscribe(topic, () => abortRevokedCalls(undefined, false));

  /**
   * Reads and prices a request. This is a separate function so that no variable keeps the prompt in memory while the
   * response is awaited.
   */
  async function readAndPrice(payer: Payer, endpoint: LlmEndpoint, body: Promise<Buffer>): Promise<PricedRequest> {
    return priceRequest(options, payer, endpoint, await parseBody(await body));
  }

  async function runCall(payer: Payer, endpoint: LlmEndpoint, exchange: Omit<LlmExchange, 'memory'>): Promise<void> {
    const admitted = admission.admit(payer);
    const timeoutError = (): LlmError =>
      new LlmError(504, {
        code: 'timeout',
        message: `The call took more than ${formatDuration(limits.llmTime)}, which is the limit.`,
      });
    const timer = setTimeout(() => exchange.controller.abort(timeoutError()), limits.llmTime * 1000);
    try {
      const priced = await readAndPrice(payer, endpoint, admitted.read(exchange.request, exchange.controller.signal));
      await forwardCall(parts, priced, { ...exchange, memory: admitted });
    } finally {
      clearTimeout(timer);
      admitted.finish();
    }
  }

  function sendError(response: ServerResponse, protocol: LlmProtocol, error: unknown, id: string): void {
    if (response.headersSent) return void response.destroy();
    const problem = toUserError(error, log, id);
    const refusal = problem instanceof LlmError ? problem : new LlmError(serverErrorStatusOf(problem), problem, 1);
    const retry =
      refusal.retryAfter === undefined ? { 'x-should-retry': 'false' } : { 'retry-after': `${refusal.retryAfter}` };
    response.writeHead(refusal.status, {
      'content-type': 'application/json',
      'request-id': id,
      'x-request-id': id,
      ...retry,
    });
    response.end(JSON.stringify(toVendorError(protocol, refusal, addresses.ssh(), id)));
  }

  return {
    async serve(request, response, path, identify) {
      const endpoint = LLM_ENDPOINTS.get(path);
      const protocol =
        endpoint?.protocol ??
        (request.headers['anthropic-version'] || path.startsWith('/v1/messages') ? 'anthropic' : 'openai');
      // A request that is pipelined behind another has no socket on its response yet. The response would never report
      // that the caller had disconnected, so refuse such a request.
      if (!response.socket) return void request.socket.destroy();
      const disconnected = new AbortController();
      response.once('close', () => response.writableEnded || disconnected.abort());
      const [requestId, elapsed] = [randomUUID(), stopwatch()];
      let payer: Payer | undefined;
      let code: string | undefined;
      try {
        payer = await identify();
        if (closed) throw stoppingError;
        if (request.method === 'GET' && /^\/v1\/models(\/|$)/.test(path)) {
          const answer = await buildModelsResponse(
            options,
            payer.accountId,
            protocol,
            path.slice('/v1/models/'.length),
          );
          return void response.writeHead(200, { 'content-type': 'application/json' }).end(JSON.stringify(answer));
        }
        if (!endpoint || request.method !== 'POST') throw unsupportedPathError();
        const controller = new AbortController();
        const entry = {
          payer,
          identify,
          controller,
          done: runCall(payer, endpoint, { request, response, controller, disconnected: disconnected.signal }),
        };
        activeCalls.add(entry);
        await entry.done.finally(() => activeCalls.delete(entry));
      } catch (error) {
        code = error instanceof LlmError ? error.code : 'internal';
        if (!disconnected.signal.aborted)
          sendError(
            response,
            protocol,
            payer?.visitor && error instanceof LlmError ? redactForVisitor(error) : error,
            requestId,
          );
        request.resume();
      } finally {
        const status = response.statusCode;
        const outcome = outcomeOf(status, disconnected.signal.aborted, code !== undefined);
        meters.llmCalls[outcome]++;
        const logFields = { requestId, route: endpoint && path, key: payer?.fingerprint };
        log.info(
          { ...logFields, status, outcome, code: outcome === 'cancelled' ? undefined : code, ms: elapsed() },
          'llm call',
        );
      }
    },
    async close() {
      closed = true;
      for (const { controller } of activeCalls) controller.abort(stoppingError);
      await Promise.allSettled([...activeCalls].map(({ done }) => done));
      await dispatcher.peek()?.destroy();
    },
  };
}
