import { createHash } from 'node:crypto';
import { readFileSync } from 'node:fs';
import type { IncomingMessage, ServerResponse } from 'node:http';
import { packagePath } from '../lib/files.js';
import { type Html, html } from '../lib/html.js';
import { printable } from '../lib/text.js';

const TEMPLATE = readFileSync(packagePath('templates/pages/notice.html'), 'utf8');
/** The style is inside the page, which may be all that its host serves. */
const STYLE_HASH = createHash('sha256')
  .update(/<style>(.*)<\/style>/s.exec(TEMPLATE)?.[1] ?? '')
  .digest('base64');
export const NOTICE_POLICY = `default-src 'none'; style-src 'sha256-${STYLE_HASH}'; base-uri 'none'; frame-ancestors 'self'`;

/** A page of Berth's own. */
export interface Notice {
  status: number;
  title: string;
  text: string;
  command?: string;
  /** Links and forms. */
  more?: Html;
  /** What plain text has in place of those. */
  forPrograms?: string;
  headers?: Record<string, string | string[]>;
}

export const NOT_FOUND: Notice = {
  status: 404,
  title: 'Page not found',
  text: 'This site has nothing at that address.',
};

export function seeOther(location: string, cookies: string[] = []): Notice {
  return { status: 303, title: 'See other', text: location, headers: { location, 'set-cookie': cookies } };
}

/** Browsers get HTML, and everything else plain text. */
export function sendNotice(request: IncomingMessage, response: ServerResponse, notice: Notice): void {
  const { title, text, command, more, forPrograms } = notice;
  const asPage = request.headers.accept?.includes('text/html');
  const parts = { title, text, command, more };
  const body = asPage
    ? TEMPLATE.replace(/\{\{(\w+)\}\}/g, (_, part: keyof typeof parts) => html`${parts[part]}`.markup)
    : `${[title, text, command, forPrograms].flatMap((line) => (line ? printable(line) : [])).join('\n')}\n`;
  response.writeHead(notice.status, {
    'content-type': `text/${asPage ? 'html' : 'plain'}; charset=utf-8`,
    'content-length': Buffer.byteLength(body),
    'content-security-policy': NOTICE_POLICY,
    'cross-origin-resource-policy': 'same-origin',
    // The address of some is a secret, which the page that comes next must not be told.
    'referrer-policy': 'strict-origin',
    'x-content-type-options': 'nosniff',
    'cache-control': 'no-store',
    ...notice.headers,
  });
  response.end(request.method === 'HEAD' ? undefined : body);
}
