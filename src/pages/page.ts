import type { IncomingMessage, ServerResponse } from 'node:http';
import { type Html, html } from '../lib/html.js';
import { ASSETS_PATH } from './assets.js';

/** A whole page of the dashboard or of a viewer. */
export interface Page {
  status?: number;
  title: string;
  body: Html;
  /** Large markup that many answers share. It is sent as it is, where the body has `SHARED`. */
  shared?: Buffer;
  head?: Html;
  /** Names of styles and of modules. */
  assets: string[];
  /** Names of scripts that are not modules. They run first. */
  libraries?: string[];
  /** The path under which this host reaches Berth's own, if it is not the top. */
  prefix?: string;
  /** Directives in place of the usual ones. */
  policy?: Record<string, string>;
  headers?: Record<string, string | string[]>;
}

export const SHARED = html`<!--shared-->`;

const POLICY = {
  'default-src': "'none'",
  'script-src': "'self'",
  'style-src': "'self'",
  'img-src': "'self' data:",
  'connect-src': "'self'",
  'form-action': "'self'",
  'base-uri': "'none'",
  'frame-ancestors': "'none'",
};

/** For the libraries that write style elements. Scripts stay as strict, and a style can fetch from nowhere else. */
export const INLINE_STYLES = { 'style-src': "'self' 'unsafe-inline'" };

function documentOf({ title, body, head, assets, libraries = [], prefix = '' }: Page): Html {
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

export function sendPage(request: IncomingMessage, response: ServerResponse, page: Page): void {
  const [before = '', after = ''] = documentOf(page).markup.split(SHARED.markup);
  const policy = Object.entries({ ...POLICY, ...page.policy }).map((directive) => directive.join(' '));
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
