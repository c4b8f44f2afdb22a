import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Limits } from '../lib/limits.js';
import type { Guest } from '../machines/guest/guest.js';
import { type Forwarding, type Passage, responseHeaders } from './forwarded.js';
import { type Notice, sendNotice } from './notice.js';
import { makePrivate } from './private-headers.js';
import { relay } from './relay.js';
import { createUpstreams } from './upstreams.js';

export const NOT_A_PATH: Notice = {
  status: 400,
  title: 'That address is malformed',
  text: 'The request target must be a path that starts with a slash.',
};

/** Proxies a request to a port of a running guest. `noAnswer` returns the error page to send if that fails. */
export type GuestProxy = (
  to: { guest: Guest; port: number },
  request: IncomingMessage,
  response: ServerResponse,
  passage: Passage,
  noAnswer: (error: Error) => Notice,
) => void;

function privateHeaders(raw: Buffer[]): Record<string, string | string[]> {
  const headers = responseHeaders(raw);
  makePrivate(headers);
  return headers;
}

export function createGuestProxy({ forwarding, limits }: { forwarding: Forwarding; limits: Limits }): GuestProxy {
  const upstreamOf = createUpstreams();
  return ({ guest, port }, request, response, passage, noAnswer) => {
    if (!request.url?.startsWith('/')) return sendNotice(request, response, NOT_A_PATH);
    relay({
      request,
      response,
      headers: forwarding.headersFor(request, passage),
      readHeaders: passage.isPrivate ? privateHeaders : responseHeaders,
      upstream: upstreamOf(guest, port),
      idleMs: limits.proxyIdle * 1000,
      noAnswer,
    });
  };
}
