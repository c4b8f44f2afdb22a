import type { IncomingMessage } from 'node:http';
import type { TLSSocket } from 'node:tls';
import { bearerToken } from '../accounts/tokens.js';
import { type Network, within } from '../lib/networks.js';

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

export interface Forwarding {
  /** Whether the visitor's own connection is HTTPS, here or at a trusted proxy. */
  isSecure(request: IncomingMessage): boolean;
  /** The request's headers for a machine, as names and values in turn. */
  headersFor(request: IncomingMessage): string[];
}

function namedIn(connection: string | undefined): string[] {
  return connection && connection !== 'keep-alive' ? connection.toLowerCase().split(/\s*,\s*/) : [];
}

export function createForwarding({ trustedProxies }: { trustedProxies: Network[] }): Forwarding {
  const isTrusted = within(trustedProxies);
  const peerOf = ({ socket }: IncomingMessage): string => (socket.remoteAddress ?? '').replace(/^::ffff:/, '');
  /** A proxy adds its own value after any that the visitor sent. */
  const claimed = (request: IncomingMessage, name: string): string | undefined => {
    const value = request.headers[name] as string | undefined;
    return value && isTrusted(peerOf(request)) ? value.split(',').at(-1)?.trim() : undefined;
  };
  const isSecure = (request: IncomingMessage): boolean =>
    (claimed(request, 'x-forwarded-proto') ?? ((request.socket as TLSSocket).encrypted ? 'https' : 'http')) === 'https';

  return {
    isSecure,
    headersFor(request) {
      const { headers } = request;
      const peer = peerOf(request);
      const host = (headers[':authority'] as string | undefined) ?? headers.host ?? '';
      const earlier = isTrusted(peer) && headers['x-forwarded-for'];
      const perHop = namedIn(headers.connection);
      const passed = [
        ...['host', host, 'x-forwarded-for', earlier ? `${earlier}, ${peer}` : peer],
        ...[
          'x-forwarded-proto',
          isSecure(request) ? 'https' : 'http',
          'x-forwarded-host',
          claimed(request, 'x-forwarded-host') ?? host,
        ],
      ];
      for (const name in headers) {
        const value = headers[name] ?? '';
        if (name[0] === ':' || name === 'host' || HOP_BY_HOP.has(name) || CLAIMS.test(name) || perHop.includes(name))
          continue;
        // A guest must never learn a token, even its owner's: it could be running anything.
        if (name !== 'authorization' || !bearerToken(value as string)) passed.push(name, `${value}`);
      }
      return passed;
    },
  };
}

/** A machine's response headers for the visitor. A cookie loses any Domain, with which it could reach other tenants' sites. */
export function responseHeaders(raw: Buffer[]): Record<string, string | string[]> {
  const headers: Record<string, string | string[]> = {};
  for (let at = 0; at < raw.length; at += 2) {
    const name = raw[at]?.toString('latin1').toLowerCase() ?? '';
    if (HOP_BY_HOP.has(name) || name === '__proto__') continue;
    const given = raw[at + 1]?.toString('latin1') ?? '';
    const value = name === 'set-cookie' ? given.replace(/;\s*domain\s*=[^;]*/gi, '') : given;
    const earlier = Object.hasOwn(headers, name) ? headers[name] : undefined;
    headers[name] =
      earlier === undefined ? value : name === 'set-cookie' ? [earlier, value].flat() : `${earlier}, ${value}`;
  }
  return headers;
}
