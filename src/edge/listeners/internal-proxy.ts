import type { TLSSocket } from 'node:tls';
import type { Limits } from '../../config/limits.js';
import { remoteAddressOf } from '../../lib/net/ip-addresses.js';
import { type Notice, sendNotice } from '../http/notice-page.js';
import { endToEndHeaders, filterResponseHeaders } from '../http/proxy-headers.js';
import type { Upstream } from '../proxy/connection-pool.js';
import { NOT_A_PATH } from '../proxy/guest-proxy.js';
import { proxyRequest } from '../proxy/reverse-proxy.js';
import type { HttpHandler } from '../request-router.js';

/**
 * The header in which a forwarded request carries the visitor's scheme and address, and the number of the worker that
 * forwarded it. Only the internal listener trusts this header.
 */
export const ARRIVAL_HEADER = 'x-berth-arrival';

const NO_ANSWER: Notice = {
  status: 503,
  title: 'The server gave no answer',
  text: 'Try again in a moment.',
  headers: { 'retry-after': '2' },
};

/**
 * Creates a handler that proxies requests to an internal listener. End-to-end headers pass unchanged in both
 * directions.
 */
export function createInternalProxy(
  upstream: Upstream,
  { limits, number }: { limits: Limits; number?: number },
): HttpHandler {
  return (request, response) => {
    if (!request.url?.startsWith('/')) return sendNotice(request, response, NOT_A_PATH);
    const scheme = (request.socket as TLSSocket).encrypted ? 'https' : 'http';
    const arrival = `${scheme} ${remoteAddressOf(request.socket)} ${number ?? ''}`;
    proxyRequest({
      request,
      response,
      upstream,
      headers: endToEndHeaders(request, [ARRIVAL_HEADER, arrival], (name, value) =>
        name === ARRIVAL_HEADER ? undefined : value,
      ),
      readHeaders: (raw) => filterResponseHeaders(raw, (_, value) => value),
      idleMs: limits.proxyIdle * 1000,
      noAnswer: () => NO_ANSWER,
    });
  };
}
