import type { IncomingMessage } from 'node:http';
import { isIP } from 'node:net';

/** The host and port, as the request has them. */
export function authorityOf({ headers }: IncomingMessage): string {
  return (headers[':authority'] as string | undefined) ?? headers.host ?? '';
}

/** The host that a request is for: lower case, with no port and no final dot. */
export function hostOf(request: IncomingMessage): string {
  const authority = authorityOf(request).toLowerCase();
  const colon = authority.lastIndexOf(':');
  const host = colon > authority.lastIndexOf(']') ? authority.slice(0, colon) : authority;
  return host.endsWith('.') ? host.slice(0, -1) : host;
}

/** `blog` for `blog.DOMAIN`. */
export function subdomainOf(host: string, domain: string): string | undefined {
  const dot = host.length - domain.length - 1;
  return dot > 0 && host[dot] === '.' && host.endsWith(domain) ? host.slice(0, dot) : undefined;
}

/** Health checks and load balancers ask by address, or name no host at all. */
export function isBareDomain(host: string, domain: string): boolean {
  return host === domain || host === '' || isIP(host.replace(/^\[|\]$/g, '')) !== 0;
}
