import { domainToASCII, domainToUnicode } from 'node:url';
import { UsageError } from '../lib/errors.js';
import { tldts } from '../lib/on-demand.js';
import { quoted } from '../lib/text.js';

/** Leaves room for the name of the record that proves it. */
const MAX_HOST_LENGTH = 240;
const MAX_PATH_LENGTH = 200;
const HOST = /^([a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?\.)+[a-z]([a-z0-9-]{0,61}[a-z0-9])?$/;
const SEGMENT = /^(?!\.\.?$|_berth$)[\w.~@-]+$/;

export interface Address {
  /** In ASCII, as DNS has it. */
  host: string;
  /** Empty, or with a slash at its start and none at its end. */
  path: string;
}

/** The name that someone registered. Undefined for one such as co.uk, which nobody can. */
function registered(host: string): string | undefined {
  return tldts().getDomain(host, { allowPrivateDomains: true }) ?? undefined;
}

export function isApex(host: string): boolean {
  return registered(host) === host;
}

/** `www.example.com` for `example.com`, and the other way round. */
export function twinOf(host: string): string | undefined {
  if (isApex(host)) return host.length + 4 <= MAX_HOST_LENGTH ? `www.${host}` : undefined;
  return host.startsWith('www.') && isApex(host.slice(4)) ? host.slice(4) : undefined;
}

/** Twins are proved by one record, under the apex. */
export function provedAt(host: string): string {
  return isApex(host) ? host : (twinOf(host) ?? host);
}

/** With an international name's own letters beside it. */
export function addressText({ host, path }: Address): string {
  const unicode = domainToUnicode(host);
  return `${host}${path}${unicode === host ? '' : ` (${unicode})`}`;
}

/** Reads `HOST[/PATH]`, also as pasted from a browser. */
export function parseAddress(text: string, serverDomain: string): Address {
  const refuse = (why: string, fix: string): UsageError => new UsageError({ message: `${quoted(text)} ${why}.`, fix });
  const [typed = '', ...rest] = text.replace(/^https?:\/\//i, '').split('/');
  if (typed.includes('*')) throw refuse('is a wildcard', 'Add each host by itself.');
  // The converter reads a URL's host, and would quietly stop at some of these.
  const host = /[\s?#\\:@%]/.test(typed) ? '' : domainToASCII(typed).replace(/\.$/, '');
  if (host.length > MAX_HOST_LENGTH || !HOST.test(host) || !registered(host)) {
    const fix = `Give one such as example.com or example.com/docs, with no port and at most ${MAX_HOST_LENGTH} characters.`;
    throw refuse('is not a domain name', fix);
  }
  if (`.${host}`.endsWith(`.${serverDomain}`))
    throw refuse("is this server's own", `For another name under ${serverDomain}, use 'rename'.`);
  const segments = rest.filter(Boolean);
  const path = segments.map((segment) => `/${segment}`).join('');
  if (path.length > MAX_PATH_LENGTH || !segments.every((segment) => SEGMENT.test(segment)))
    throw refuse(
      'has a path that cannot be used',
      `Use up to ${MAX_PATH_LENGTH} ASCII letters, digits and / _ . ~ @ -, with no '..' or '_berth'.`,
    );
  return { host, path };
}
