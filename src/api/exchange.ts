import { randomUUID } from 'node:crypto';
import { pipeline } from 'node:stream/promises';
import type { RouterContext, RouterMiddleware } from '@koa/router';
import type { Logger } from 'pino';
import type { Call } from '../commands/command.js';
import { awaitingMachine, leaving } from '../edge/idle.js';
import type { Addresses } from '../lib/addresses.js';
import { reportable } from '../lib/report.js';
import { type Answer, problemAnswer } from './problems.js';

/** An answer that comes before the whole request has is heard only if the rest is read, for a while. */
const DRAIN_MS = 10_000;

/** One request to the API. */
export interface Exchange {
  context: RouterContext;
  requestId: string;
  /** Aborts if the client leaves before it is answered. */
  left: AbortSignal;
}

/** Gives a route its request id, and its errors their shape. `serve` resolves to nothing if it has answered by itself. */
export type Endpoint = (serve: (exchange: Exchange) => Promise<Answer | undefined>) => RouterMiddleware;

export function createEndpoint({ addresses, log }: { addresses: Addresses; log: Logger }): Endpoint {
  return (serve) => async (context) => {
    const { req: request, res: response } = context;
    const [requestId, left, doneWaiting] = [randomUUID(), leaving(request, response), awaitingMachine(request)];
    context.set({ 'x-request-id': requestId, 'cache-control': 'no-store', 'x-content-type-options': 'nosniff' });
    const answer = await serve({ context, requestId, left })
      .catch((error: unknown) => problemAnswer(reportable(error, log), { requestId, prefix: addresses.ssh() }))
      .finally(doneWaiting);
    if (!request.complete) setTimeout(() => request.complete || request.socket?.destroy(), DRAIN_MS).unref();
    request.unpipe().resume();
    if (response.headersSent || !answer) {
      context.respond = false;
      if (answer && answer.status >= 400) response.destroy();
      return;
    }
    context.status = answer.status;
    context.set({ ...answer.headers, 'content-type': 'application/json; charset=utf-8' });
    context.body = `${JSON.stringify(answer.body)}\n`;
  };
}

/** Whatever a tenant's file is, nothing on the bare domain may run as a page. */
export function downloadTo({ context, left }: Exchange): NonNullable<Call['download']> {
  return async ({ path, size, commit }, chunks) => {
    context.attachment(path.slice(path.lastIndexOf('/') + 1));
    context.set({
      'content-type': 'application/octet-stream',
      'content-security-policy': 'sandbox',
      etag: `"${commit}"`,
    });
    if (size !== undefined) context.set('content-length', `${size}`);
    context.res.writeHead(200);
    // It is either the client that has gone or git, and a body that ends early says so.
    await pipeline(chunks, context.res, { signal: left }).catch(() => context.res.destroy());
    return undefined;
  };
}
