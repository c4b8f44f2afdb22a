import type { IncomingMessage } from 'node:http';
import { hostOf } from './host-header.js';

const MAX_FORM_BYTES = 8192;

const BROWSERS: [string, RegExp][] = [
  ['Edge', /Edg\w{0,9}\//],
  ['Opera', /OPR\//],
  ['Firefox', /Firefox\/|FxiOS\//],
  ['Chrome', /Chrom(e|ium)\/|CriOS\//],
  ['Safari', /Safari\//],
  ['curl', /^curl\//],
];
const SYSTEMS: [string, RegExp][] = [
  ['Android', /Android/],
  ['iOS', /iPhone|iPad/],
  ['Windows', /Windows/],
  ['macOS', /Macintosh/],
  ['ChromeOS', /CrOS/],
  ['Linux', /Linux/],
];

/**
 * Describes the client, such as "Firefox on Linux". The description appears when a user is asked to approve a sign-in,
 * so it is built only from fixed words, and a client cannot inject text there.
 */
export function browserName({ headers }: IncomingMessage): string {
  const [browser, system] = [BROWSERS, SYSTEMS].map(
    (known) => known.find(([, pattern]) => pattern.test(headers['user-agent'] ?? ''))?.[0],
  );
  return `${browser ?? 'an unknown program'}${system ? ` on ${system}` : ''}`;
}

/**
 * Returns whether the request is a browser loading a top-level page, as opposed to a frame, an image or a script's
 * request.
 */
export function isNavigation({ method, headers }: IncomingMessage): boolean {
  return method === 'GET' && headers['sec-fetch-mode'] === 'navigate' && headers['sec-fetch-dest'] === 'document';
}

/**
 * Returns whether another origin's page may have caused this request, in which case its cookies must not be trusted
 * (CSRF). Following a link from another origin is allowed, and returns false. SameSite cookies do not help here,
 * because browsers treat all tenants' subdomains as the same site.
 */
export function isCrossOriginRequest(request: IncomingMessage, secure: boolean): boolean {
  const { origin, 'sec-fetch-site': site } = request.headers;
  const ownOrigin = `${secure ? 'https' : 'http'}://${hostOf(request)}`;
  // When a page that hides its referrer submits a form, the browser sends `Origin: null`, even to the page's own
  // origin.
  const isOwnForm = origin === 'null' && site === 'same-origin';
  if (origin !== undefined && !isOwnForm && origin.replace(/\.?(:\d+)?$/, '') !== ownOrigin) return true;
  return site !== undefined && site !== 'same-origin' && site !== 'none' && !isNavigation(request);
}

/** Reads a small URL-encoded form. Returns no fields if the body is too long or cannot be read. */
export async function readForm(request: IncomingMessage): Promise<URLSearchParams> {
  let body = Buffer.alloc(0);
  try {
    for await (const chunk of request.iterator({ destroyOnReturn: false })) {
      body = Buffer.concat([body, chunk]);
      if (body.length > MAX_FORM_BYTES) return new URLSearchParams();
    }
  } catch {
    return new URLSearchParams();
  }
  return new URLSearchParams(body.toString());
}

/** Returns `path` if it is certainly a path on this host, and otherwise `/`. This prevents open redirects. */
export function safeLocalPath(path: string | null | undefined): string {
  return path && /^\/(?![/\\])[!-~]{0,2000}$/.test(path) ? path : '/';
}
