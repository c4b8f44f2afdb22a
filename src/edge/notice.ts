import { readFileSync } from 'node:fs';
import type { IncomingMessage, ServerResponse } from 'node:http';
import { packagePath } from '../lib/files.js';
import { escapeHtml, printable } from '../lib/text.js';

const TEMPLATE = readFileSync(packagePath('templates/pages/notice.html'), 'utf8');

/** A page of Berth's own. */
export interface Notice {
  status: number;
  title: string;
  text: string;
  command?: string;
  headers?: Record<string, string>;
}

/** Browsers get HTML, and everything else plain text. */
export function sendNotice(request: IncomingMessage, response: ServerResponse, notice: Notice): void {
  const html = request.headers.accept?.includes('text/html');
  const parts = { title: notice.title, text: notice.text, command: notice.command ?? '' };
  const body = html
    ? TEMPLATE.replace(/\{\{(title|text|command)\}\}/g, (_, part: keyof typeof parts) => escapeHtml(parts[part]))
    : `${Object.values(parts).filter(Boolean).map(printable).join('\n')}\n`;
  response.writeHead(notice.status, {
    'content-type': `text/${html ? 'html' : 'plain'}; charset=utf-8`,
    'content-length': Buffer.byteLength(body),
    'content-security-policy': "default-src 'none'; style-src 'unsafe-inline'",
    'x-content-type-options': 'nosniff',
    'cache-control': 'no-store',
    ...notice.headers,
  });
  response.end(request.method === 'HEAD' ? undefined : body);
}
