import { createRequire } from 'node:module';
import { visible } from '../browser/visible.js';
import { Html, html } from '../lib/html.js';

/** Its published types would bring the browser's globals into the server's code. */
const hljs = createRequire(import.meta.url)('highlight.js/lib/common') as {
  getLanguage(name: string): object | undefined;
  highlight(text: string, options: { language: string; ignoreIllegals: boolean }): { value: string };
};

/** Colouring takes about a second for this much. */
const MAX_COLOURED_LENGTH = 300_000;

/** `language` is a name or a file's ending. It is never guessed, as that is slow and often wrong. */
export function coloured(text: string, language: string): Html {
  if (text.length > MAX_COLOURED_LENGTH || !hljs.getLanguage(language)) return html`${text}`;
  return new Html(hljs.highlight(visible(text), { language, ignoreIllegals: true }).value);
}
