import type { IncomingMessage } from 'node:http';
import { hostOf } from './hosts.js';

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

/** Made of our own words only, so that whoever asks to be let in cannot write the question that approves them. */
export function browserName({ headers }: IncomingMessage): string {
  const [browser, system] = [BROWSERS, SYSTEMS].map(
    (known) => known.find(([, sign]) => sign.test(headers['user-agent'] ?? ''))?.[0],
  );
  return `${browser ?? 'an unknown program'}${system ? ` on ${system}` : ''}`;
}

/** A browser is loading this as a tab's page, and not as a frame, an image or a script's request. */
export function isNavigation({ method, headers }: IncomingMessage): boolean {
  return method === 'GET' && headers['sec-fetch-mode'] === 'navigate' && headers['sec-fetch-dest'] === 'document';
}

/**
 * Whether a page elsewhere may have caused this request, and so the cookies on it do not speak for the visitor.
 * Following a link is all that another page may do. SameSite is no help here, as every tenant is the same site.
 */
export function isFromElsewhere(request: IncomingMessage, secure: boolean): boolean {
  const { origin, 'sec-fetch-site': site } = request.headers;
  const own = `${secure ? 'https' : 'http'}://${hostOf(request)}`;
  // A page that hides its referrer sends the origin 'null' with its own forms.
  const vouched = origin === 'null' && site === 'same-origin';
  if (origin !== undefined && !vouched && origin.replace(/\.?(:\d+)?$/, '') !== own) return true;
  return site !== undefined && site !== 'same-origin' && site !== 'none' && !isNavigation(request);
}

/** The fields of a small form. One that is too long has none. */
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

/** `path` if it can only be a path on this host, and otherwise the top. */
export function localPath(path: string | null | undefined): string {
  return path && /^\/(?![/\\])[!-~]{0,2000}$/.test(path) ? path : '/';
}
