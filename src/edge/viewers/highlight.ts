import { createRequire } from 'node:module';
import { escapeInvisible } from '../../web/browser/escape-invisible.js';
import { Html, html } from '../../web/html.js';

/**
 * Loaded with `require`, because the published types of highlight.js would bring browser globals into the server's
 * code.
 */
const hljs = createRequire(import.meta.url)('highlight.js/lib/common') as {
  getLanguage(name: string): object | undefined;
  highlight(text: string, options: { language: string; ignoreIllegals: boolean }): { value: string };
};

/** Longer text is not highlighted. Highlighting this much already takes about a second. */
const MAX_HIGHLIGHT_LENGTH = 300_000;

/**
 * Highlights source code. `language` is a language name or a file extension. It is never auto-detected, as that is slow
 * and often wrong.
 */
export function highlightCode(text: string, language: string): Html {
  if (text.length > MAX_HIGHLIGHT_LENGTH || !hljs.getLanguage(language)) return html`${text}`;
  return new Html(hljs.highlight(escapeInvisible(text), { language, ignoreIllegals: true }).value);
}
