import type { IncomingMessage } from 'node:http';
import { isIP } from 'node:net';
import type { TLSSocket } from 'node:tls';
import { bearerToken } from '../../core/accounts/tokens.js';
import { createNetworkMatcher, type Network, remoteAddressOf } from '../../lib/net/ip-addresses.js';
import { isBerthCookie, withoutBerthCookies } from './cookies.js';
import { authorityOf } from './host-header.js';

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
 * Matches the headers that an app would trust to identify its caller. Spellings with underscores match too, because
 * some frameworks treat an underscore as a hyphen.
 */
const IDENTITY_HEADERS = /^(x[-_]forwarded[-_]|forwarded$|x[-_]real[-_]ip$|x[-_]berth[-_])/;

/** What the edge has decided about a request that it proxies to a guest. */
export interface ProxyOptions {
  /** Request headers to add, as alternating names and values. */
  headers: string[];
  isPrivate: boolean;
}

export const PUBLIC_PROXY_OPTIONS: ProxyOptions = { headers: [], isPrivate: false };

/** Reads and writes `X-Forwarded-*` headers. Incoming ones are believed only from trusted proxies. */
export interface Forwarding {
  /** Returns the visitor's address: the nearest hop that is not a trusted proxy. */
  addressOf(request: IncomingMessage): string;
  /** Whether the visitor's own connection is HTTPS, here or at a trusted proxy. */
  isSecure(request: IncomingMessage): boolean;
  /** Returns the request headers to send to a guest, as alternating names and values. */
  headersFor(request: IncomingMessage, proxyOptions: ProxyOptions): string[];
}

/**
 * Splits a comma-separated header. The items are trimmed separately, because splitting on a regular expression that
 * includes the spaces would take quadratic time on a long run of spaces.
 */
const splitHeaderList = (header: string): string[] => header.split(',').map((item) => item.trim());

/** Returns the value to forward for a header, or undefined to drop it. */
type HeaderFilter = (name: string, value: string) => string | undefined;

function connectionHeaderNames(connection: string | undefined): string[] {
  return connection && connection !== 'keep-alive' ? splitHeaderList(connection.toLowerCase()) : [];
}

/**
 * Drops Berth's tokens and cookies, and identity headers that the client could forge. A guest could be running
 * anything, so it must not see even its owner's credentials.
 */
function withoutSecrets(name: string, value: string): string | undefined {
  if (IDENTITY_HEADERS.test(name)) return undefined;
  if (name === 'cookie') return withoutBerthCookies(value) || undefined;
  if (name === 'authorization') return bearerToken(value) ? undefined : value;
  return name === 'x-api-key' && bearerToken(`Bearer ${value}`) ? undefined : value;
}

/**
 * Appends the request's headers to `output`, as alternating names and values, and returns it. Host comes first.
 * Hop-by-hop headers are dropped, and the rest pass through `filter`.
 */
export function endToEndHeaders(request: IncomingMessage, output: string[], filter: HeaderFilter): string[] {
  const { headers } = request;
  const perHop = connectionHeaderNames(headers.connection);
  output.push('host', authorityOf(request));
  for (const name in headers) {
    if (name[0] === ':' || name === 'host' || HOP_BY_HOP.has(name) || perHop.includes(name)) continue;
    const value = filter(name, `${headers[name] ?? ''}`);
    if (value !== undefined) output.push(name, value);
  }
  return output;
}

export function createForwarding({ trustedProxies }: { trustedProxies: Network[] }): Forwarding {
  const isTrusted = createNetworkMatcher(trustedProxies);
  /**
   * Reads a header from a trusted proxy. Only the last value counts, because the proxy appends its own after any that
   * the visitor sent.
   */
  const trustedHeader = (request: IncomingMessage, name: string): string | undefined => {
    const value = request.headers[name] as string | undefined;
    return value && isTrusted(remoteAddressOf(request.socket)) ? value.split(',').at(-1)?.trim() : undefined;
  };
  const isSecure = (request: IncomingMessage): boolean =>
    (trustedHeader(request, 'x-forwarded-proto') ?? ((request.socket as TLSSocket).encrypted ? 'https' : 'http')) ===
    'https';

  return {
    isSecure,
    addressOf(request) {
      const hops = [...splitHeaderList(`${request.headers['x-forwarded-for'] ?? ''}`), remoteAddressOf(request.socket)];
      let address = hops.pop() ?? '';
      while (isTrusted(address) && isIP(hops.at(-1) ?? '')) address = hops.pop() ?? '';
      return address;
    },
    headersFor(request, proxyOptions) {
      const peer = remoteAddressOf(request.socket);
      const earlier = isTrusted(peer) && request.headers['x-forwarded-for'];
      const output = [...proxyOptions.headers];
      output.push('x-forwarded-for', earlier ? `${earlier}, ${peer}` : peer);
      output.push('x-forwarded-proto', isSecure(request) ? 'https' : 'http');
      output.push('x-forwarded-host', trustedHeader(request, 'x-forwarded-host') ?? authorityOf(request));
      return endToEndHeaders(request, output, withoutSecrets);
    },
  };
}

/**
 * Filters a guest's response header so that it cannot affect other tenants' hosts. It removes a cookie's Domain
 * attribute, and any Clear-Site-Data value that clears the whole domain's cookies. It also stops the guest from setting
 * Berth's own cookies.
 */
function confineToHost(name: string, value: string): string | undefined {
  if (name === 'set-cookie') return isBerthCookie(value) ? undefined : value.replace(/;\s*domain\s*=[^;]*/gi, '');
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
export function filterResponseHeaders(
  raw: Buffer[],
  filter: HeaderFilter = confineToHost,
): Record<string, string | string[]> {
  const headers: Record<string, string | string[]> = {};
  for (let index = 0; index < raw.length; index += 2) {
    const name = raw[index]?.toString('latin1').toLowerCase() ?? '';
    if (HOP_BY_HOP.has(name) || name === '__proto__') continue;
    const value = filter(name, raw[index + 1]?.toString('latin1') ?? '');
    if (value === undefined) continue;
    const earlier = Object.hasOwn(headers, name) ? headers[name] : undefined;
    headers[name] =
      earlier === undefined ? value : name === 'set-cookie' ? [earlier, value].flat() : `${earlier}, ${value}`;
  }
  return headers;
}
