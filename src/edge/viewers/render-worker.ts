/**
 * The worker thread that turns text files into HTML. Some inputs make the rendering libraries run for a very long time,
 * so they run in a thread, which the server can terminate.
 */
import { parentPort } from 'node:worker_threads';
import { html } from '../../web/html.js';
import { extensionOf } from './file-kinds.js';
import { highlightCode } from './highlight.js';
import { renderJsonTree } from './json-tree.js';
import { renderMarkdown } from './markdown.js';
import { renderPlain, truncationNote } from './plain-text.js';
import { decodeJobText, type RenderedFile, type RenderJob } from './render-job.js';
import { renderTable } from './table.js';

const MAX_META_LENGTH = 200;

function render(job: RenderJob): RenderedFile {
  const { kind, name, partial } = job;
  if (kind === 'table' && job.size > 0) return renderTable(decodeJobText(job), job);
  const text = decodeJobText(job).replace(/\r\n?/g, '\n');
  if (kind === 'markdown' && text) {
    const rendered = renderMarkdown(text);
    return { ...rendered, markup: html`${truncationNote(job)}`.markup + rendered.markup };
  }
  const tree = kind === 'json' && text && !partial ? renderJsonTree(text) : undefined;
  if (tree && 'markup' in tree) return { markup: tree.markup, script: 'json-tree.js' };
  return renderPlain(text, job, {
    note: tree?.problem,
    shown: highlightCode(text, extensionOf(name) || name.toLowerCase()),
  });
}

function handleJob(job: RenderJob): RenderedFile {
  const { markup, title, description, ...rest } = render(job);
  const guessed = job.encoding === 'windows-1252' && job.bytes.some((byte) => byte > 0x7f);
  const note = guessed && html`<p class="note guess">This file is not Unicode, so it is read as Windows-1252.</p>`;
  return {
    ...rest,
    markup: markup + html`${note}`.markup,
    title: title?.slice(0, MAX_META_LENGTH),
    description: description?.slice(0, MAX_META_LENGTH),
  };
}

parentPort?.on('message', (job: RenderJob) => parentPort?.postMessage(handleJob(job))).postMessage('ready');
