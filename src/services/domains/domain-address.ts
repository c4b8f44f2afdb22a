import { domainToASCII, domainToUnicode } from 'node:url';
import { tldts } from '../../lib/async/lazy-imports.js';
import { UsageError } from '../../lib/errors.js';
import { quoted } from '../../lib/text/strings.js';

/** Shorter than the DNS limit of 253, to leave room for the prefix of the verification record. */
const MAX_HOST_LENGTH = 240;
const MAX_PATH_LENGTH = 200;
const HOST = /^([a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?\.)+[a-z]([a-z0-9-]{0,61}[a-z0-9])?$/;
const SEGMENT = /^(?!\.\.?$|_berth$)[\w.~@-]+$/;

/** A custom domain: a host name and an optional path prefix. */
export interface DomainAddress {
  /** The host name in ASCII (Punycode) form. */
  host: string;
  /** Either empty, or starts with a slash and does not end with one. */
  path: string;
}

/** Returns the registrable domain of a host, or undefined for a public suffix such as co.uk. */
function registrableDomain(host: string): string | undefined {
  return tldts().getDomain(host, { allowPrivateDomains: true }) ?? undefined;
}

export function isApex(host: string): boolean {
  return registrableDomain(host) === host;
}

/** Returns the host's twin: `www.example.com` for `example.com`, and the reverse. Other hosts have no twin. */
export function wwwTwinOf(host: string): string | undefined {
  if (isApex(host)) return host.length + 4 <= MAX_HOST_LENGTH ? `www.${host}` : undefined;
  return host.startsWith('www.') && isApex(host.slice(4)) ? host.slice(4) : undefined;
}

/**
 * Returns the name under which a host's verification record goes. An apex and its `www` twin share one record, under
 * the apex.
 */
export function verificationHost(host: string): string {
  return isApex(host) ? host : (wwwTwinOf(host) ?? host);
}

/** Formats an address for display. An internationalised name is followed by its Unicode form. */
export function formatDomainAddress({ host, path }: DomainAddress): string {
  const unicode = domainToUnicode(host);
  return `${host}${path}${unicode === host ? '' : ` (${unicode})`}`;
}

/** Parses `HOST[/PATH]`, with or without a leading `http://` or `https://`. */
export function parseDomainAddress(text: string, serverDomain: string): DomainAddress {
  const invalid = (reason: string, fix: string): UsageError =>
    new UsageError({ message: `${quoted(text)} ${reason}.`, fix });
  const [typed = '', ...rest] = text.replace(/^https?:\/\//i, '').split('/');
  if (typed.includes('*')) throw invalid('is a wildcard', 'Add each host by itself.');
  // `domainToASCII` parses its input as a URL's host, and would silently truncate it at some of these characters.
  const host = /[\s?#\\:@%]/.test(typed) ? '' : domainToASCII(typed).replace(/\.$/, '');
  if (host.length > MAX_HOST_LENGTH || !HOST.test(host) || !registrableDomain(host)) {
    const fix = `Give one such as example.com or example.com/docs, with no port and at most ${MAX_HOST_LENGTH} characters.`;
    throw invalid('is not a domain name', fix);
  }
  if (`.${host}`.endsWith(`.${serverDomain}`))
    throw invalid("is this server's own", `For another name under ${serverDomain}, use 'rename'.`);
  const segments = rest.filter(Boolean);
  const path = segments.map((segment) => `/${segment}`).join('');
  if (path.length > MAX_PATH_LENGTH || !segments.every((segment) => SEGMENT.test(segment)))
    throw invalid(
      'has a path that cannot be used',
      `Use up to ${MAX_PATH_LENGTH} ASCII letters, digits and / _ . ~ @ -, with no '..' or '_berth'.`,
    );
  return { host, path };
}
