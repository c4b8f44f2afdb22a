import { createHash } from 'node:crypto';
import { readFileSync } from 'node:fs';
import type { IncomingMessage, ServerResponse } from 'node:http';
import { packagePath } from '../../lib/fs/files.js';
import { printable } from '../../lib/text/strings.js';
import { type Html, html } from '../../web/html.js';

const TEMPLATE = readFileSync(packagePath('templates/pages/notice.html'), 'utf8');
/**
 * The hash that lets the Content-Security-Policy allow the page's inline style. The style is inline because the
 * requested host may have no site from which to load a stylesheet.
 */
const STYLE_HASH = createHash('sha256')
  .update(/<style>(.*)<\/style>/s.exec(TEMPLATE)?.[1] ?? '')
  .digest('base64');
export const NOTICE_CSP = `default-src 'none'; style-src 'sha256-${STYLE_HASH}'; base-uri 'none'; frame-ancestors 'self'`;

/** A short page from Berth itself, such as an error, a redirect or a password form. */
export interface Notice {
  status: number;
  title: string;
  text: string;
  command?: string;
  /** Extra HTML, such as links and forms. */
  more?: Html;
  /** Text that replaces `more` in the plain-text version. */
  extraText?: string;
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

/** Sends a notice as HTML to browsers, and as plain text to other clients. */
export function sendNotice(request: IncomingMessage, response: ServerResponse, notice: Notice): void {
  const { title, text, command, more, extraText } = notice;
  const wantsHtml = request.headers.accept?.includes('text/html');
  const parts = { title, text, command, more };
  const body = wantsHtml
    ? TEMPLATE.replace(/\{\{(\w+)\}\}/g, (_, part: keyof typeof parts) => html`${parts[part]}`.markup)
    : `${[title, text, command, extraText].flatMap((line) => (line ? printable(line) : [])).join('\n')}\n`;
  response.writeHead(notice.status, {
    'content-type': `text/${wantsHtml ? 'html' : 'plain'}; charset=utf-8`,
    'content-length': Buffer.byteLength(body),
    'content-security-policy': NOTICE_CSP,
    'cross-origin-resource-policy': 'same-origin',
    // Some notices have a secret in their URL, which must not reach the next page as its referrer.
    'referrer-policy': 'strict-origin',
    'x-content-type-options': 'nosniff',
    'cache-control': 'no-store',
    ...notice.headers,
  });
  response.end(request.method === 'HEAD' ? undefined : body);
}
