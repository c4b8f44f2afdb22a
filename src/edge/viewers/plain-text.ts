import { formatBytes } from '../../lib/text/units.js';
import { type Html, html } from '../../web/html.js';
import { extensionOf } from './file-kinds.js';
import type { RenderedFile, RenderJob } from './render-job.js';

/** Returns a note that only the start of the file is shown, or false if all of it is. */
export function truncationNote({ bytes, size, partial }: RenderJob): Html | false {
  const text = `This is the first ${formatBytes(bytes.length)} of ${formatBytes(size)}. Download the file for the rest.`;
  return partial && html`<p class="note">${text}</p>`;
}

/** Renders text as it was written. `shown` is the same text with syntax highlighting, if available. */
export function renderPlain(
  text: string,
  job: RenderJob,
  { note, shown }: { note?: string; shown?: Html },
): RenderedFile {
  const wraps = /^(txt|log|)$/.test(extensionOf(job.name)) && 'wrapped';
  const content = text
    ? html`<pre tabindex="0" class="${wraps}"><code>${shown ?? text}</code></pre>`
    : html`<p class="empty">This file is empty.</p>`;
  return { markup: html`${note && html`<p class="note">${note}</p>`}${truncationNote(job)}${content}`.markup };
}
