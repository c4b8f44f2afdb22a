import type { IncomingMessage } from 'node:http';
import { parse, serialize } from 'cookie';

/*
 * Tenants' pages are siblings of each other and of the bare domain, and a script can set an ordinary cookie for all of
 * them. A browser accepts one whose name starts with __Host- only for the very host that sets it.
 */
const PREFIX = '__Host-berth-';
const OURS = /^[\s=]*__host-berth-/i;

export function readCookie({ headers }: IncomingMessage, name: string): string | undefined {
  return headers.cookie === undefined ? undefined : parse(headers.cookie, { decode: String })[PREFIX + name];
}

/** The value of a Set-Cookie header. A time in the past removes the cookie. */
export function cookieLine(name: string, value: string, until: number): string {
  const maxAge = Math.max(0, Math.ceil((until - Date.now()) / 1000));
  return serialize(PREFIX + name, value, { maxAge, path: '/', secure: true, httpOnly: true, sameSite: 'lax' });
}

/** Whether a pair from a Cookie header, or a Set-Cookie line, is Berth's own. */
export function isBerthsCookie(pair: string): boolean {
  return OURS.test(pair);
}

export function withoutBerthsCookies(header: string): string {
  if (!header.includes(PREFIX)) return header;
  const kept = header.split(';').filter((pair) => !isBerthsCookie(pair));
  return kept.join(';').trim();
}
