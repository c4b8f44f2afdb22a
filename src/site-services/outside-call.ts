import type { IncomingHttpHeaders } from 'node:http';
import type { Dispatcher } from 'undici';
import type { ProxyRoute } from '../db/services-schema.js';
import type { LookUp } from '../lib/dns.js';
import { BerthError, errorCode, UsageError } from '../lib/errors.js';
import type { Limits } from '../lib/limits.js';
import { lazily } from '../lib/on-demand.js';
import { unlessAborted } from '../lib/signals.js';
import { capped } from '../lib/streams.js';
import type { NetworkPolicy } from '../machines/host/network.js';
import { createTenantDispatcher } from '../machines/host/tenant-dispatcher.js';
import { blotter, blotting } from './blot.js';
import { targetOf, withSecrets } from './proxy-routes.js';

/**
 * The only request headers that are forwarded. This excludes cookies, credentials, addresses, method overrides and
 * range requests.
 */
const PASSED_ON = ['accept', 'accept-language', 'content-type', 'last-event-id'];
const PASSED_BACK = ['content-type', 'content-language', 'retry-after'];

export interface OutsideRequest {
  route: Exclude<ProxyRoute, { llm: true }>;
  secrets: Map<string, string>;
  method: string;
  /** The part of the caller's path after the route's name. */
  path: string;
  query: string;
  headers: IncomingHttpHeaders;
  body: Buffer;
  signal: AbortSignal;
}

export interface OutsideAnswer {
  status: number;
  headers: Record<string, string>;
  chunks: AsyncIterable<Buffer>;
}

/**
 * Sends the requests of sites' proxy routes to other servers, subject to the network policy. Secrets are redacted from
 * the responses.
 */
export interface OutsideCalls {
  call(request: OutsideRequest): Promise<OutsideAnswer>;
  close(): Promise<void>;
}

function badGateway(
  message: string,
  fix = "If this continues, the site's owner should check the route's URL.",
): BerthError {
  return new BerthError({ code: 'bad_gateway', message, fix });
}

function urlFor({ route, secrets, path, query }: OutsideRequest): URL {
  const url = targetOf(route.url, path);
  if (!url)
    throw new UsageError({
      message: 'That path is outside the route.',
      fix: "Leave out '..'. Only a route whose URL ends in a slash takes a path.",
    });
  const parameters = new URLSearchParams(query);
  for (const [name, value] of withSecrets(route.query, secrets)) parameters.set(name, value);
  url.search = `${parameters}`;
  return url;
}

function picked(headers: IncomingHttpHeaders, names: string[]): [string, string][] {
  return names.flatMap((name): [string, string][] => (headers[name] === undefined ? [] : [[name, `${headers[name]}`]]));
}

export function createOutsideCalls(options: { policy: NetworkPolicy; lookUp: LookUp; limits: Limits }): OutsideCalls {
  const dispatcher = lazily(() => createTenantDispatcher(options));

  async function send(request: OutsideRequest): Promise<Dispatcher.ResponseData> {
    const { route, secrets, method, body, signal } = request;
    const { origin, pathname, search } = urlFor(request);
    const own = withSecrets(route.headers, secrets).map(([name, value]) => [name.toLowerCase(), value]);
    const usual = { 'user-agent': 'Berth-Proxy', 'accept-encoding': 'identity' };
    const headers = { ...usual, ...Object.fromEntries([...picked(request.headers, PASSED_ON), ...own]) };
    const sending = { origin, path: pathname + search, method, headers, body: body.length > 0 ? body : undefined };
    try {
      return await unlessAborted(
        dispatcher().request({ ...sending, signal, headersTimeout: 0, bodyTimeout: 0 }),
        signal,
      );
    } catch (error) {
      signal.throwIfAborted();
      if (error instanceof BerthError) throw badGateway(error.message, error.fix);
      // The error's own message is never shown, because it can quote the URL, which may contain a secret.
      throw badGateway(`The other server could not be reached (${errorCode(error) ?? 'no answer'}).`);
    }
  }

  return {
    async call(request) {
      const { statusCode: status, headers, body } = await send(request);
      body.on('error', () => {});
      const isRedirect = status >= 300 && status < 400;
      if (isRedirect || (headers['content-encoding'] ?? 'identity') !== 'identity') {
        body.destroy();
        const what = isRedirect ? 'a redirect, which is never followed' : 'compression, which it was asked not to use';
        throw badGateway(`The other server answered with ${what}.`);
      }
      const secrets = [...request.secrets.values()];
      return {
        status,
        headers: Object.fromEntries(
          picked(headers, PASSED_BACK).map(([name, value]) => [name, blotter(secrets)(value)]),
        ),
        chunks: blotting(
          capped(body, options.limits.routeAnswer, () => badGateway('The answer is too long.')),
          secrets,
        ),
      };
    },
    close: async () => dispatcher.ifMade()?.destroy(),
  };
}
