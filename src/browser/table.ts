/* Sorts and filters a table. The page comes with the first rows, and the file is fetched only when more are needed. */
import { all, count, element, find } from './dom.js';
import { numberIn, numericColumns, type Parse, ROWS_AT_ONCE, readSheet, type Sheet } from './sheet.js';

declare const Papa: { parse: Parse };

/** The most bytes to load. Parsed rows take several times the memory of their text. */
const MAX_BYTES = 100e6;
const TYPING_MS = 150;

const table = find<HTMLTableElement>('table.sheet');
const filter = find<HTMLInputElement>('input[type=search]');
const [status, more, headings] = [find('[role=status]'), find('button.more'), all('th', table)];
const partial = Number(table.dataset.size) > MAX_BYTES;
const collator = new Intl.Collator(undefined, { numeric: true });

let loading: Promise<Sheet> | undefined;
let order: { column: number; sign: 1 | -1 } | undefined;
let sorted: { by: typeof order; rows: string[][] } | undefined;
let wanted = ROWS_AT_ONCE;
let typing: ReturnType<typeof setTimeout> | undefined;

async function load(): Promise<Sheet> {
  status.textContent = 'Reading the whole file…';
  const answer = await fetch('?raw=1', { headers: partial ? { range: `bytes=0-${MAX_BYTES - 1}` } : {} });
  if (!answer.ok) throw new Error(`it answered ${answer.status}`);
  const text = new TextDecoder(table.dataset.encoding).decode(await answer.arrayBuffer());
  return readSheet(Papa.parse, text, { tabs: table.dataset.tabs === 'true', partial });
}

/**
 * Sorts the rows by the chosen column. Empty cells, and non-numbers in a numeric column, come last in both directions.
 */
function sort(sheet: Sheet): string[][] {
  if (!order) return sheet.rows;
  const { column, sign } = order;
  const cells = sheet.rows.map((row) => row[column]?.trim() ?? '');
  const numbers = numericColumns(sheet)[column] ? cells.map((cell) => numberIn(cell, sheet.delimiter)) : undefined;
  const lacks = (at: number): boolean => (numbers ? Number.isNaN(numbers[at]) : cells[at] === '');
  const compare = (a: number, b: number): number =>
    numbers ? (numbers[a] ?? 0) - (numbers[b] ?? 0) : collator.compare(cells[a] ?? '', cells[b] ?? '');
  const places = [...cells.keys()];
  const ranked = places.filter((at) => !lacks(at)).sort((a, b) => sign * compare(a, b));
  return ranked.concat(places.filter(lacks)).map((at) => sheet.rows[at] ?? []);
}

function draw(sheet: Sheet): void {
  if (!sorted || sorted.by !== order) sorted = { by: order, rows: sort(sheet) };
  const words = filter.value.toLowerCase().split(/\s+/).filter(Boolean);
  const matches = (row: string[]): boolean => {
    const text = row.join('\n').toLowerCase();
    return words.every((word) => text.includes(word));
  };
  const found = words.length > 0 ? sorted.rows.filter(matches) : sorted.rows;
  const body = element('tbody');
  for (const row of found.slice(0, wanted))
    body.insertRow().append(...headings.map((heading, at) => element('td', row[at], heading.className)));
  table.tBodies[0]?.replaceWith(body);
  more.hidden = found.length <= wanted;
  const total = `${count(found.length, words.length > 0 ? 'matching row' : 'row')}${partial ? ' in the first 100 MB' : ''}`;
  status.textContent = more.hidden ? total : `${wanted.toLocaleString('en-US')} of ${total}`;
}

async function show(rows: number): Promise<void> {
  wanted = rows;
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
    void show(ROWS_AT_ONCE);
  });
}
filter.addEventListener('input', () => {
  clearTimeout(typing);
  typing = setTimeout(show, TYPING_MS, ROWS_AT_ONCE);
});
more.addEventListener('click', () => show(wanted + ROWS_AT_ONCE));
filter.hidden = false;
more.hidden = more.dataset.more !== 'true';
