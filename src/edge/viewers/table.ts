import { createRequire } from 'node:module';
import { formatCount } from '../../lib/text/units.js';
import {
  type CsvParser,
  MAX_COLUMNS,
  numericColumns,
  parseSheet,
  ROWS_PER_PAGE,
} from '../../web/browser/csv-parser.js';
import { scrollBox } from '../../web/components.js';
import { html } from '../../web/html.js';
import { extensionOf } from './file-kinds.js';
import type { RenderedFile, RenderJob } from './render-job.js';

const Papa = createRequire(import.meta.url)('papaparse') as { parse: CsvParser };

/**
 * Renders the first rows of a CSV or TSV file. The page's script fetches the rest when the reader sorts, filters or
 * asks for more.
 */
export function renderTable(text: string, { name, size, encoding, partial }: RenderJob): RenderedFile {
  const tabs = extensionOf(name) !== 'csv';
  const sheet = parseSheet(Papa.parse, text, { tabs, partial });
  const header = sheet.header.slice(0, MAX_COLUMNS);
  const shown = sheet.rows.slice(0, ROWS_PER_PAGE);
  const classes = numericColumns(sheet).map((isNumber) => (isNumber ? 'number' : undefined));
  const notes = [
    ...sheet.notes,
    ...(sheet.hasUnclosedQuote
      ? ['A quote in this file is never closed, so the last cell holds all that follows it.']
      : []),
    ...(sheet.header.length > MAX_COLUMNS ? [`Only the first ${MAX_COLUMNS} columns are shown.`] : []),
  ];
  const hasMore = partial || shown.length < sheet.rows.length;
  const status = partial
    ? `The first ${formatCount(shown.length, 'row')}`
    : `${hasMore ? `${shown.length} of ` : ''}${formatCount(sheet.rows.length, 'row')}`;
  const grid = html`<table class="sheet" data-encoding="${encoding}" data-size="${size}" data-tabs="${`${tabs}`}">
<thead><tr>${header.map((title, at) => html`<th scope="col" class="${classes[at]}"><button>${title}</button></th>`)}</tr></thead>
<tbody>${shown.map((row) => html`<tr>${header.map((_, at) => html`<td class="${classes[at]}">${row[at]}</td>`)}</tr>`)}</tbody>
</table>`;
  return {
    description: `A table of ${header.join(', ')}`,
    script: 'table.js',
    markup: html`${notes.map((note) => html`<p class="note">${note}</p>`)}
<div class="tools"><input type="search" aria-label="Filter rows" placeholder="Filter rows" hidden>
<span role="status">${status}</span></div>
${scrollBox('Rows', grid)}
<p><button class="more" data-more="${`${hasMore}`}" hidden>Show more</button></p>`.markup,
  };
}
