import type { IncomingMessage } from 'node:http';
import { parse, serialize } from 'cookie';

/**
 * The prefix of Berth's own cookies. Tenants' sites are subdomains of the bare domain, so a script on one could set an
 * ordinary cookie for all of them. Browsers accept a `__Host-` cookie only for the exact host that sets it.
 */
const PREFIX = '__Host-berth-';
const BERTH_COOKIE = /^[\s=]*__host-berth-/i;

/** Reads one of Berth's own cookies. `name` is given without the prefix. */
export function readCookie({ headers }: IncomingMessage, name: string): string | undefined {
  return headers.cookie === undefined ? undefined : parse(headers.cookie, { decode: String })[PREFIX + name];
}

/** Builds the Set-Cookie value for one of Berth's own cookies. An expiry in the past removes the cookie. */
export function setCookieHeader(name: string, value: string, expiresAt: number): string {
  const maxAge = Math.max(0, Math.ceil((expiresAt - Date.now()) / 1000));
  return serialize(PREFIX + name, value, { maxAge, path: '/', secure: true, httpOnly: true, sameSite: 'lax' });
}

/**
 * Returns whether a `name=value` pair from a Cookie header, or a Set-Cookie line, is for one of Berth's own cookies.
 */
export function isBerthCookie(pair: string): boolean {
  return BERTH_COOKIE.test(pair);
}

export function withoutBerthCookies(header: string): string {
  if (!header.includes(PREFIX)) return header;
  const kept = header.split(';').filter((pair) => !isBerthCookie(pair));
  return kept.join(';').trim();
}
