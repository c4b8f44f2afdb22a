import type { IncomingMessage } from 'node:http';
import { isIP } from 'node:net';
import type { TLSSocket } from 'node:tls';
import { bearerToken } from '../accounts/tokens.js';
import { type Network, peerOf, within } from '../lib/networks.js';
import { isBerthsCookie, withoutBerthsCookies } from './cookies.js';
import { authorityOf } from './hosts.js';

/** Headers that apply to a single connection, and that a proxy must not forward (RFC 9110, section 7.6.1). */
const HOP_BY_HOP = new Set([
  'connection',
  'keep-alive',
  'proxy-connection',
  'proxy-authorization',
  'proxy-authenticate',
  'te',
  'trailer',
  'transfer-encoding',
  'upgrade',
  'http2-settings',
  'expect',
]);

/**
 * Matches the headers that an app would trust to identify its caller. Some frameworks read an underscore as a hyphen.
 */
const CLAIMS = /^(x[-_]forwarded[-_]|forwarded$|x[-_]real[-_]ip$|x[-_]berth[-_])/;

/** What the edge has decided about a request that it proxies to a guest. */
export interface Passage {
  /** Request headers to add, as alternating names and values. */
  headers: string[];
  isPrivate: boolean;
}

export const OPEN_PASSAGE: Passage = { headers: [], isPrivate: false };

/** Reads and writes `X-Forwarded-*` headers. Incoming ones are believed only from trusted proxies. */
export interface Forwarding {
  /** Returns the visitor's address: the nearest hop that is not a trusted proxy. */
  addressOf(request: IncomingMessage): string;
  /** Whether the visitor's own connection is HTTPS, here or at a trusted proxy. */
  isSecure(request: IncomingMessage): boolean;
  /** Returns the request headers to send to a guest, as alternating names and values. */
  headersFor(request: IncomingMessage, passage: Passage): string[];
}

/**
 * Splits a comma-separated header. A pattern that also matched the spaces would take quadratic time on a long run of
 * them.
 */
const listIn = (header: string): string[] => header.split(',').map((item) => item.trim());

/** Returns the value to forward for a header, or undefined to drop it. */
type HeaderFilter = (name: string, value: string) => string | undefined;

function namedIn(connection: string | undefined): string[] {
  return connection && connection !== 'keep-alive' ? listIn(connection.toLowerCase()) : [];
}

/**
 * Drops Berth's tokens and cookies, and identity headers that the client could forge. A guest could be running
 * anything, so it must not see even its owner's credentials.
 */
function withoutSecrets(name: string, value: string): string | undefined {
  if (CLAIMS.test(name)) return undefined;
  if (name === 'cookie') return withoutBerthsCookies(value) || undefined;
  if (name === 'authorization') return bearerToken(value) ? undefined : value;
  return name === 'x-api-key' && bearerToken(`Bearer ${value}`) ? undefined : value;
}

/** Appends to `output` the Host header, then the request's end-to-end headers as `filter` leaves them. */
export function endToEndHeaders(request: IncomingMessage, passed: string[], keep: HeaderFilter): string[] {
  const { headers } = request;
  const perHop = namedIn(headers.connection);
  passed.push('host', authorityOf(request));
  for (const name in headers) {
    if (name[0] === ':' || name === 'host' || HOP_BY_HOP.has(name) || perHop.includes(name)) continue;
    const kept = keep(name, `${headers[name] ?? ''}`);
    if (kept !== undefined) passed.push(name, kept);
  }
  return passed;
}

export function createForwarding({ trustedProxies }: { trustedProxies: Network[] }): Forwarding {
  const isTrusted = within(trustedProxies);
  /**
   * Reads a header from a trusted proxy. Only the last value counts, because the proxy appends its own after any that
   * the visitor sent.
   */
  const claimed = (request: IncomingMessage, name: string): string | undefined => {
    const value = request.headers[name] as string | undefined;
    return value && isTrusted(peerOf(request.socket)) ? value.split(',').at(-1)?.trim() : undefined;
  };
  const isSecure = (request: IncomingMessage): boolean =>
    (claimed(request, 'x-forwarded-proto') ?? ((request.socket as TLSSocket).encrypted ? 'https' : 'http')) === 'https';

  return {
    isSecure,
    addressOf(request) {
      const hops = [...listIn(`${request.headers['x-forwarded-for'] ?? ''}`), peerOf(request.socket)];
      let address = hops.pop() ?? '';
      while (isTrusted(address) && isIP(hops.at(-1) ?? '')) address = hops.pop() ?? '';
      return address;
    },
    headersFor(request, passage) {
      const peer = peerOf(request.socket);
      const earlier = isTrusted(peer) && request.headers['x-forwarded-for'];
      const passed = [...passage.headers];
      passed.push('x-forwarded-for', earlier ? `${earlier}, ${peer}` : peer);
      passed.push('x-forwarded-proto', isSecure(request) ? 'https' : 'http');
      passed.push('x-forwarded-host', claimed(request, 'x-forwarded-host') ?? authorityOf(request));
      return endToEndHeaders(request, passed, withoutSecrets);
    },
  };
}

/**
 * Removes what would affect hosts other than the tenant's own: a cookie's Domain attribute, and a Clear-Site-Data that
 * clears the whole domain's cookies. It also stops a guest from setting Berth's cookies.
 */
function keptAtHome(name: string, value: string): string | undefined {
  if (name === 'set-cookie') return isBerthsCookie(value) ? undefined : value.replace(/;\s*domain\s*=[^;]*/gi, '');
  if (name !== 'clear-site-data') return value;
  return value
    .replace('"*"', '"cache", "storage"')
    .match(/"(cache|storage|executionContexts)"/g)
    ?.join(', ');
}

/**
 * Converts an upstream's raw response headers into those for the visitor. The default filter is for responses from a
 * guest.
 */
export function responseHeaders(raw: Buffer[], keep: HeaderFilter = keptAtHome): Record<string, string | string[]> {
  const headers: Record<string, string | string[]> = {};
  for (let at = 0; at < raw.length; at += 2) {
    const name = raw[at]?.toString('latin1').toLowerCase() ?? '';
    if (HOP_BY_HOP.has(name) || name === '__proto__') continue;
    const value = keep(name, raw[at + 1]?.toString('latin1') ?? '');
    if (value === undefined) continue;
    const earlier = Object.hasOwn(headers, name) ? headers[name] : undefined;
    headers[name] =
      earlier === undefined ? value : name === 'set-cookie' ? [earlier, value].flat() : `${earlier}, ${value}`;
  }
  return headers;
}
