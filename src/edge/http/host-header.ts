import type { IncomingMessage } from 'node:http';
import { isIP } from 'node:net';

/** Returns the request's host and port exactly as sent. */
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

/** Returns `blog` for `blog.DOMAIN`, or undefined if the host is not under the domain. */
export function subdomainOf(host: string, domain: string): string | undefined {
  const dot = host.length - domain.length - 1;
  return dot > 0 && host[dot] === '.' && host.endsWith(domain) ? host.slice(0, dot) : undefined;
}

/**
 * Returns whether a host name refers to the server itself rather than to a site. An IP address or an empty host counts,
 * because health checks and load balancers send those.
 */
export function isBareDomain(host: string, domain: string): boolean {
  return host === domain || host === '' || isIP(host.replace(/^\[|\]$/g, '')) !== 0;
}
