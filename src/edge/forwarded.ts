import type { IncomingMessage } from 'node:http';
import { isIP } from 'node:net';
import type { TLSSocket } from 'node:tls';
import { bearerToken } from '../accounts/tokens.js';
import { type Network, peerOf, within } from '../lib/networks.js';
import { isBerthsCookie, withoutBerthsCookies } from './cookies.js';
import { authorityOf } from './hosts.js';

/** These describe one connection, and end with it. */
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

/** What an app would believe about who is calling. Some frameworks read an underscore as a hyphen. */
const CLAIMS = /^(x[-_]forwarded[-_]|forwarded$|x[-_]real[-_]ip$|x[-_]berth[-_])/;

/** What the edge has decided about a request, on its way to a guest. */
export interface Passage {
  /** To add, as names and values in turn. */
  headers: string[];
  isPrivate: boolean;
}

export const OPEN_PASSAGE: Passage = { headers: [], isPrivate: false };

export interface Forwarding {
  /** The visitor's own, which is the last on the way here that is not a trusted proxy's. */
  addressOf(request: IncomingMessage): string;
  /** Whether the visitor's own connection is HTTPS, here or at a trusted proxy. */
  isSecure(request: IncomingMessage): boolean;
  /** The request's headers for a machine, as names and values in turn. */
  headersFor(request: IncomingMessage, passage: Passage): string[];
}

/** Splitting at a pattern with the spaces in it would take the square of a long run of them. */
const listIn = (header: string): string[] => header.split(',').map((item) => item.trim());

/** Gives a header's value as it is to be passed on, or nothing. */
type HeaderFilter = (name: string, value: string) => string | undefined;

function namedIn(connection: string | undefined): string[] {
  return connection && connection !== 'keep-alive' ? listIn(connection.toLowerCase()) : [];
}

/** A guest must never learn a token or a cookie of Berth's, even its owner's: it could be running anything. */
function withoutSecrets(name: string, value: string): string | undefined {
  if (CLAIMS.test(name)) return undefined;
  if (name === 'cookie') return withoutBerthsCookies(value) || undefined;
  if (name === 'authorization') return bearerToken(value) ? undefined : value;
  return name === 'x-api-key' && bearerToken(`Bearer ${value}`) ? undefined : value;
}

/** Adds to `passed` the host, and what `keep` leaves of the request's headers that are not about its connection. */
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
  /** A proxy adds its own value after any that the visitor sent. */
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

/** Takes out what would reach past a tenant's own host: a cookie's Domain, and the clearing of the whole domain's cookies. */
function keptAtHome(name: string, value: string): string | undefined {
  if (name === 'set-cookie') return isBerthsCookie(value) ? undefined : value.replace(/;\s*domain\s*=[^;]*/gi, '');
  if (name !== 'clear-site-data') return value;
  return value
    .replace('"*"', '"cache", "storage"')
    .match(/"(cache|storage|executionContexts)"/g)
    ?.join(', ');
}

/** Response headers for the visitor. Unless `keep` is given, they are a machine's. */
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
