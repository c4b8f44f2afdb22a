import type { IncomingHttpHeaders } from 'node:http';
import type { Dispatcher } from 'undici';
import type { Limits } from '../../config/limits.js';
import { unlessAborted } from '../../lib/async/abort-signals.js';
import { lazily } from '../../lib/async/lazy-imports.js';
import { limitBytes } from '../../lib/async/streams.js';
import { BerthError, errorCode, UsageError } from '../../lib/errors.js';
import type { NetworkPolicy } from '../../lib/net/address-policy.js';
import type { DnsLookup } from '../../lib/net/dns.js';
import { createTenantDispatcher } from '../../lib/net/tenant-dispatcher.js';
import type { ProxyRoute } from '../../storage/db/services-schema.js';
import { interpolateSecrets, resolveRouteUrl } from './proxy-routes.js';
import { createRedactor, redactStream } from './redact.js';

/**
 * The only headers of a visitor's request that are forwarded. Cookies, credentials, client addresses, method overrides
 * and ranges are deliberately left out.
 */
const FORWARDED_REQUEST_HEADERS = ['accept', 'accept-language', 'content-type', 'last-event-id'];
const FORWARDED_RESPONSE_HEADERS = ['content-type', 'content-language', 'retry-after'];

export interface OutboundRequest {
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

export interface OutboundResponse {
  status: number;
  headers: Record<string, string>;
  chunks: AsyncIterable<Buffer>;
}

/**
 * Sends the requests of sites' proxy routes to other servers, subject to the network policy. Secrets are redacted from
 * the responses.
 */
export interface OutboundClient {
  call(request: OutboundRequest): Promise<OutboundResponse>;
  close(): Promise<void>;
}

function badGateway(
  message: string,
  fix = "If this continues, the site's owner should check the route's URL.",
): BerthError {
  return new BerthError({ code: 'bad_gateway', message, fix });
}

function urlFor({ route, secrets, path, query }: OutboundRequest): URL {
  const url = resolveRouteUrl(route.url, path);
  if (!url)
    throw new UsageError({
      message: 'That path is outside the route.',
      fix: "Leave out '..'. Only a route whose URL ends in a slash takes a path.",
    });
  const parameters = new URLSearchParams(query);
  for (const [name, value] of interpolateSecrets(route.query, secrets)) parameters.set(name, value);
  url.search = `${parameters}`;
  return url;
}

function pickHeaders(headers: IncomingHttpHeaders, names: string[]): [string, string][] {
  return names.flatMap((name): [string, string][] => (headers[name] === undefined ? [] : [[name, `${headers[name]}`]]));
}

export function createOutboundClient(options: {
  policy: NetworkPolicy;
  lookUp: DnsLookup;
  limits: Limits;
}): OutboundClient {
  const dispatcher = lazily(() => createTenantDispatcher(options));

  async function send(request: OutboundRequest): Promise<Dispatcher.ResponseData> {
    const { route, secrets, method, body, signal } = request;
    const { origin, pathname, search } = urlFor(request);
    const routeHeaders = interpolateSecrets(route.headers, secrets).map(([name, value]) => [name.toLowerCase(), value]);
    const defaultHeaders = { 'user-agent': 'Berth-Proxy', 'accept-encoding': 'identity' };
    const headers = {
      ...defaultHeaders,
      ...Object.fromEntries([...pickHeaders(request.headers, FORWARDED_REQUEST_HEADERS), ...routeHeaders]),
    };
    const requestOptions = {
      origin,
      path: pathname + search,
      method,
      headers,
      body: body.length > 0 ? body : undefined,
    };
    try {
      return await unlessAborted(
        dispatcher().request({ ...requestOptions, signal, headersTimeout: 0, bodyTimeout: 0 }),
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
          pickHeaders(headers, FORWARDED_RESPONSE_HEADERS).map(([name, value]) => [
            name,
            createRedactor(secrets)(value),
          ]),
        ),
        chunks: redactStream(
          limitBytes(body, options.limits.routeAnswer, () => badGateway('The answer is too long.')),
          secrets,
        ),
      };
    },
    close: async () => dispatcher.peek()?.destroy(),
  };
}
