import { randomUUID } from 'node:crypto';
import { pipeline } from 'node:stream/promises';
import type { RouterContext, RouterMiddleware } from '@koa/router';
import type { Logger } from 'pino';
import type { CommandContext } from '../../commands/framework/command.js';
import type { Addresses } from '../../config/addresses.js';
import { stopwatch } from '../../core/quotas/meters.js';
import { markAwaitingUpstream } from '../../edge/http/idle-timeout.js';
import type { Forwarding } from '../../edge/http/proxy-headers.js';
import { disconnectSignal } from '../../edge/http/request-lifecycle.js';
import { BerthError } from '../../lib/errors.js';
import { toUserError } from '../../lib/user-errors.js';
import { identityLogFields, type LogIdentity } from '../../ops/monitoring/command-log.js';
import { type ApiResponse, errorResponse } from './responses.js';

/**
 * How long to keep reading and discarding a request's body after responding before it has all arrived. Many clients
 * read the response only once they have sent the whole request.
 */
const DRAIN_MS = 10_000;

/** One request to the API. */
export interface ApiExchange {
  context: RouterContext;
  requestId: string;
  /** Aborts if the client disconnects before the response is sent. */
  disconnected: AbortSignal;
  /** The caller, for the log. The code that authenticates the request sets it. */
  who?: LogIdentity;
}

interface EndpointLogOptions {
  /** Returns whether to log the request at debug level rather than info. */
  quiet?(call: { path: string; outcome: string }): boolean;
  /** Set for routes that a site's visitors call. Their requests are logged at debug level, without the IP address. */
  visitor?: boolean;
}

/**
 * Wraps a route handler to add a request id, a log line and the standard error format. `serve` resolves to undefined if
 * it has sent the response itself.
 */
export type ApiEndpoint = (
  serve: (exchange: ApiExchange) => Promise<ApiResponse | undefined>,
  logging?: EndpointLogOptions,
) => RouterMiddleware;

function outcomeOf(status: number, answer: ApiResponse | undefined): string {
  return status < 400 ? 'ok' : ((answer?.body as { error?: { code?: string } } | undefined)?.error?.code ?? 'failed');
}

export function createApiEndpoint(options: { addresses: Addresses; forwarding: Forwarding; log: Logger }): ApiEndpoint {
  const { addresses, forwarding, log } = options;
  return (serve, { quiet, visitor } = {}) =>
    async (context) => {
      const { req: request, res: response, method, path } = context;
      const [requestId, disconnected, doneWaiting] = [
        randomUUID(),
        disconnectSignal(request, response),
        markAwaitingUpstream(request),
      ];
      const [elapsed, address] = [stopwatch(), visitor ? undefined : forwarding.addressOf(request)];
      const exchange: ApiExchange = { context, requestId, disconnected };
      context.set({ 'x-request-id': requestId, 'cache-control': 'no-store', 'x-content-type-options': 'nosniff' });
      const answer = await serve(exchange)
        .catch((error: unknown) =>
          errorResponse(toUserError(error, log, requestId), { requestId, prefix: addresses.ssh() }),
        )
        .finally(doneWaiting);

      const status = answer?.status ?? response.statusCode;
      const outcome = outcomeOf(status, answer);
      // Log the route's pattern rather than the path, to keep the command's arguments out of the log.
      const requestFields = { requestId, method, route: context._matchedRoute };
      const line = {
        ...requestFields,
        ...identityLogFields({ ...exchange.who, address }),
        status,
        outcome,
        ms: elapsed(),
      };
      log[visitor || quiet?.({ path, outcome }) ? 'debug' : 'info'](line, 'api call');

      if (!request.complete) setTimeout(() => request.complete || request.socket?.destroy(), DRAIN_MS).unref();
      request.unpipe().resume();
      if (response.headersSent || !answer) {
        context.respond = false;
        // It is too late to send the error, so cut the connection to show the client that the response is incomplete.
        if (answer && answer.status >= 400) response.destroy();
        return;
      }
      context.status = answer.status;
      context.set({ ...answer.headers, 'content-type': 'application/json; charset=utf-8' });
      context.body = `${JSON.stringify(answer.body)}\n`;
    };
}

/**
 * Returns a function that streams a file to the client. The file is always sent as an attachment with a sandbox policy,
 * because a tenant's file that ran as a page on the bare domain could use the visitor's dashboard session.
 */
export function downloadTo({ context, disconnected }: ApiExchange): NonNullable<CommandContext['download']> {
  return async ({ path, size, commit }, chunks) => {
    context.attachment(path.slice(path.lastIndexOf('/') + 1));
    context.set({
      'content-type': 'application/octet-stream',
      'content-security-policy': 'sandbox',
      etag: `"${commit}"`,
    });
    if (size !== undefined) context.set('content-length', `${size}`);
    context.res.writeHead(200);
    // A failure means that the client disconnected or git failed. Destroying the response tells the client that the
    // body is incomplete.
    await pipeline(chunks, context.res, { signal: disconnected }).catch(() => context.res.destroy());
    return undefined;
  };
}

/** Sets the Allow header, and returns the error for a method that the route does not support. */
export function methodNotAllowed({ context }: ApiExchange, allowed: string[]): BerthError {
  context.set('allow', allowed.join(', '));
  const message = `This route does not take ${context.method}.`;
  return new BerthError({ code: 'wrong_method', message, fix: `It takes ${allowed.join(', ')}.` });
}
