/* The thread that turns text into markup. Some texts take these libraries very long, and a thread can be stopped. */
import { parentPort } from 'node:worker_threads';
import { html } from '../lib/html.js';
import { coloured } from './code.js';
import { jsonTree } from './json-tree.js';
import { endingOf } from './kinds.js';
import { renderMarkdown } from './markdown.js';
import { cutShort, renderPlain } from './plain.js';
import { type Rendered, type RenderJob, textOf } from './render-job.js';
import { renderTable } from './table.js';

function render(job: RenderJob): Rendered {
  const { kind, name, partial } = job;
  if (kind === 'table' && job.size > 0) return renderTable(textOf(job), job);
  const text = textOf(job).replace(/\r\n?/g, '\n');
  if (kind === 'markdown' && text) {
    const rendered = renderMarkdown(text);
    return { ...rendered, markup: html`${cutShort(job)}`.markup + rendered.markup };
  }
  const tree = kind === 'json' && text && !partial ? jsonTree(text) : undefined;
  if (tree && 'markup' in tree) return { markup: tree.markup, script: 'tree.js' };
  return renderPlain(text, job, { note: tree?.problem, shown: coloured(text, endingOf(name) || name.toLowerCase()) });
}

parentPort?.on('message', (job: RenderJob) => parentPort?.postMessage(render(job))).postMessage('ready');
