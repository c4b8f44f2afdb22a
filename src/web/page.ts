import type { IncomingMessage, ServerResponse } from 'node:http';
import { ASSETS_PATH } from './assets.js';
import { type Html, html } from './html.js';

/** A whole page of the dashboard or of a viewer. */
export interface Page {
  status?: number;
  title: string;
  body: Html;
  /**
   * A large piece of cached markup, such as a rendered file. It is sent in place of `SHARED_PLACEHOLDER` in `body`,
   * which avoids copying it for each response.
   */
  shared?: Buffer;
  head?: Html;
  /** The file names of the page's stylesheets and module scripts. */
  assets: string[];
  /** The file names of classic (non-module) scripts, which run first. */
  libraries?: string[];
  /** The path prefix under which this host serves Berth's assets, if not at the root. */
  prefix?: string;
  /** Content-Security-Policy directives that override the defaults. */
  policy?: Record<string, string>;
  headers?: Record<string, string | string[]>;
}

export const SHARED_PLACEHOLDER = html`<!--shared-->`;

const DEFAULT_CSP = {
  'default-src': "'none'",
  'script-src': "'self'",
  'style-src': "'self'",
  'img-src': "'self' data:",
  'connect-src': "'self'",
  'form-action': "'self'",
  'base-uri': "'none'",
  'frame-ancestors': "'none'",
};

/**
 * A Content-Security-Policy override that allows inline styles, for libraries that create `<style>` elements. Scripts
 * stay restricted, and styles still cannot load from other origins.
 */
export const INLINE_STYLES = { 'style-src': "'self' 'unsafe-inline'" };

function renderDocument({ title, body, head, assets, libraries = [], prefix = '' }: Page): Html {
  const url = (name: string): string => prefix + ASSETS_PATH + name;
  const link = (name: string): Html =>
    name.endsWith('.css')
      ? html`<link rel="stylesheet" href="${url(name)}">`
      : html`<script type="module" src="${url(name)}"></script>`;
  return html`<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>${title}</title>
<link rel="icon" href="${url('icon.svg')}">
${head}
${libraries.map((name) => html`<script defer src="${url(name)}"></script>`)}
${['base.css', ...assets].map(link)}
</head>
<body>
${body}
</body>
</html>
`;
}

/** Sends a page as a complete HTML document, with its security headers. */
export function sendPage(request: IncomingMessage, response: ServerResponse, page: Page): void {
  const [before = '', after = ''] = renderDocument(page).markup.split(SHARED_PLACEHOLDER.markup);
  const policy = Object.entries({ ...DEFAULT_CSP, ...page.policy }).map((directive) => directive.join(' '));
  response.writeHead(page.status ?? 200, {
    'content-type': 'text/html; charset=utf-8',
    'content-length': Buffer.byteLength(before) + (page.shared?.length ?? 0) + Buffer.byteLength(after),
    'content-security-policy': policy.join('; '),
    'referrer-policy': 'same-origin',
    'x-content-type-options': 'nosniff',
    'cache-control': 'no-store',
    ...page.headers,
  });
  if (request.method === 'HEAD') return void response.end();
  response.write(before);
  if (page.shared) response.write(page.shared);
  response.end(after);
}
