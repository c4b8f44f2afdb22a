/* Sorts and filters a table. The page comes with the first rows, and the file is fetched only when more are needed. */

import {
  type CsvParser,
  numericColumns,
  parseCellNumber,
  parseSheet,
  ROWS_PER_PAGE,
  type Sheet,
} from './csv-parser.js';
import { createElement, find, findAll, formatCount } from './dom.js';

declare const Papa: { parse: CsvParser };

/** The most bytes to load. Parsed rows take several times the memory of their text. */
const MAX_BYTES = 100e6;
const FILTER_DEBOUNCE_MS = 150;

const table = find<HTMLTableElement>('table.sheet');
const filter = find<HTMLInputElement>('input[type=search]');
const [status, moreButton, headings] = [find('[role=status]'), find('button.more'), findAll('th', table)];
const partial = Number(table.dataset.size) > MAX_BYTES;
const collator = new Intl.Collator(undefined, { numeric: true });

let loading: Promise<Sheet> | undefined;
let order: { column: number; sign: 1 | -1 } | undefined;
let sorted: { by: typeof order; rows: string[][] } | undefined;
let rowLimit = ROWS_PER_PAGE;
let debounceTimer: ReturnType<typeof setTimeout> | undefined;

async function load(): Promise<Sheet> {
  status.textContent = 'Reading the whole file…';
  const response = await fetch('?raw=1', { headers: partial ? { range: `bytes=0-${MAX_BYTES - 1}` } : {} });
  if (!response.ok) throw new Error(`it answered ${response.status}`);
  const text = new TextDecoder(table.dataset.encoding).decode(await response.arrayBuffer());
  return parseSheet(Papa.parse, text, { tabs: table.dataset.tabs === 'true', partial });
}

/**
 * Sorts the rows by the chosen column. Empty cells, and non-numbers in a numeric column, come last in both directions.
 */
function sort(sheet: Sheet): string[][] {
  if (!order) return sheet.rows;
  const { column, sign } = order;
  const cells = sheet.rows.map((row) => row[column]?.trim() ?? '');
  const numbers = numericColumns(sheet)[column]
    ? cells.map((cell) => parseCellNumber(cell, sheet.delimiter))
    : undefined;
  const isMissing = (index: number): boolean => (numbers ? Number.isNaN(numbers[index]) : cells[index] === '');
  const compare = (a: number, b: number): number =>
    numbers ? (numbers[a] ?? 0) - (numbers[b] ?? 0) : collator.compare(cells[a] ?? '', cells[b] ?? '');
  const indexes = [...cells.keys()];
  const ranked = indexes.filter((index) => !isMissing(index)).sort((a, b) => sign * compare(a, b));
  return ranked.concat(indexes.filter(isMissing)).map((index) => sheet.rows[index] ?? []);
}

function draw(sheet: Sheet): void {
  if (!sorted || sorted.by !== order) sorted = { by: order, rows: sort(sheet) };
  const words = filter.value.toLowerCase().split(/\s+/).filter(Boolean);
  const matches = (row: string[]): boolean => {
    const text = row.join('\n').toLowerCase();
    return words.every((word) => text.includes(word));
  };
  const found = words.length > 0 ? sorted.rows.filter(matches) : sorted.rows;
  const body = createElement('tbody');
  for (const row of found.slice(0, rowLimit))
    body.insertRow().append(...headings.map((heading, index) => createElement('td', row[index], heading.className)));
  table.tBodies[0]?.replaceWith(body);
  moreButton.hidden = found.length <= rowLimit;
  const total = `${formatCount(found.length, words.length > 0 ? 'matching row' : 'row')}${partial ? ' in the first 100 MB' : ''}`;
  status.textContent = moreButton.hidden ? total : `${rowLimit.toLocaleString('en-US')} of ${total}`;
}

async function show(rows: number): Promise<void> {
  rowLimit = rows;
  loading ??= load();
  try {
    draw(await loading);
  } catch {
    loading = undefined;
    status.textContent = 'The file could not be read. Reload the page, and try again.';
  }
}

for (const [column, heading] of headings.entries()) {
  heading.addEventListener('click', () => {
    const before = order?.column === column ? order.sign : undefined;
    order = before === -1 ? undefined : { column, sign: before ? -1 : 1 };
    for (const each of headings) each.removeAttribute('aria-sort');
    if (order) heading.setAttribute('aria-sort', order.sign === 1 ? 'ascending' : 'descending');
    void show(ROWS_PER_PAGE);
  });
}
filter.addEventListener('input', () => {
  clearTimeout(debounceTimer);
  debounceTimer = setTimeout(show, FILTER_DEBOUNCE_MS, ROWS_PER_PAGE);
});
moreButton.addEventListener('click', () => show(rowLimit + ROWS_PER_PAGE));
filter.hidden = false;
moreButton.hidden = moreButton.dataset.more !== 'true';
