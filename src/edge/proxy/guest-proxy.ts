import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Limits } from '../../config/limits.js';
import type { Guest } from '../../machines/index.js';
import { applyPrivateHeaders } from '../auth/private-headers.js';
import { type Notice, sendNotice } from '../http/notice-page.js';
import { type Forwarding, filterResponseHeaders, type ProxyOptions } from '../http/proxy-headers.js';
import { createGuestUpstreams } from './connection-pool.js';
import { proxyRequest } from './reverse-proxy.js';

export const NOT_A_PATH: Notice = {
  status: 400,
  title: 'That address is malformed',
  text: 'The request target must be a path that starts with a slash.',
};

/** Proxies a request to a port of a running guest. `noAnswer` returns the error page to send if that fails. */
export type GuestProxy = (
  destination: { guest: Guest; port: number },
  request: IncomingMessage,
  response: ServerResponse,
  proxyOptions: ProxyOptions,
  noAnswer: (error: Error) => Notice,
) => void;

function privateHeaders(raw: Buffer[]): Record<string, string | string[]> {
  const headers = filterResponseHeaders(raw);
  applyPrivateHeaders(headers);
  return headers;
}

export function createGuestProxy({ forwarding, limits }: { forwarding: Forwarding; limits: Limits }): GuestProxy {
  const upstreamOf = createGuestUpstreams();
  return ({ guest, port }, request, response, proxyOptions, noAnswer) => {
    if (!request.url?.startsWith('/')) return sendNotice(request, response, NOT_A_PATH);
    proxyRequest({
      request,
      response,
      headers: forwarding.headersFor(request, proxyOptions),
      readHeaders: proxyOptions.isPrivate ? privateHeaders : filterResponseHeaders,
      upstream: upstreamOf(guest, port),
      idleMs: limits.proxyIdle * 1000,
      noAnswer,
    });
  };
}
