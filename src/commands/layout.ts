import stringWidth from 'string-width';
import { printable } from '../lib/text.js';
import type { View } from './command.js';

const GAP = '  ';
const NARROWEST = 10;
const BAR_WIDTH = 20;
/**
 * Measuring the display width of non-ASCII text is slow, so a table with more such characters than this is laid out by
 * string length.
 */
const MOST_MEASURED = 2000;
const graphemes = new Intl.Segmenter();

export interface Column<Row> {
  title: string;
  value(row: Row): string | number;
  /**
   * Whether the column may be truncated or dropped on a narrow terminal. Other columns are always shown in full, so
   * that they can be copied.
   */
  optional?: boolean;
}

function cut(text: string, width: number): string {
  if (stringWidth(text) <= width) return text;
  let kept = '';
  for (const { segment } of graphemes.segment(text)) {
    if (stringWidth(kept + segment) >= width) break;
    kept += segment;
  }
  return `${kept}…`;
}

const pad = (text: string, width: number): string => text + ' '.repeat(Math.max(0, width - stringWidth(text)));

const EXACT = { widthOf: stringWidth, fit: (text: string, width: number) => pad(cut(text, width), width) };
const ROUGH = {
  widthOf: (text: string) => text.length,
  fit: (text: string, width: number) => (text.length > width ? `${text.slice(0, width - 1)}…` : text.padEnd(width)),
};

const charactersToMeasure = (cells: string[]): number =>
  cells.reduce((sum, cell) => sum + (/[^ -~]/.test(cell) ? cell.length : 0), 0);

/**
 * Formats rows as a table with headings. If it is too wide, optional columns are truncated or dropped, starting from
 * the right. If it still does not fit, each row is printed as a block of lines.
 */
export function table<Row>(rows: Row[], columns: Column<Row>[], view: Pick<View, 'columns'>): string[] {
  const texts = columns.map(({ title, value }) => [title, ...rows.map((row) => printable(String(value(row))))]);
  const { widthOf, fit } = charactersToMeasure(texts.flat()) > MOST_MEASURED ? ROUGH : EXACT;
  const shown = texts.map((cells, at) => ({
    cells,
    optional: columns[at]?.optional,
    width: cells.reduce((most, cell) => Math.max(most, widthOf(cell)), 0),
  }));
  const excess = (): number => shown.reduce((sum, { width }) => sum + width + GAP.length, -GAP.length) - view.columns;

  for (const column of shown.filter(({ optional }) => optional).reverse()) {
    if (excess() <= 0) break;
    if (column.width - excess() >= NARROWEST) column.width -= excess();
    else shown.splice(shown.indexOf(column), 1);
  }
  if (excess() > 0)
    return rows.flatMap((_, row) => [...(row > 0 ? [''] : []), ...shown.map(({ cells }) => cells[row + 1] ?? '')]);
  return Array.from({ length: rows.length + 1 }, (_, row) =>
    shown
      .map(({ cells, width }) => fit(cells[row] ?? '', width))
      .join(GAP)
      .trimEnd(),
  );
}

/** Wraps a paragraph at word boundaries. */
export function wrap(text: string, width: number): string[] {
  const lines: string[] = [];
  for (const word of text.split(' ')) {
    const last = lines.at(-1);
    if (last !== undefined && stringWidth(`${last} ${word}`) <= width) lines[lines.length - 1] = `${last} ${word}`;
    else lines.push(word);
  }
  return lines;
}

/** Formats label and value pairs with the values aligned. Pairs with no value are omitted. */
export function fields(pairs: [string, string | number | null | undefined][], columns: number = Infinity): string[] {
  const present = pairs.filter(([, value]) => value !== null && value !== undefined && value !== '');
  const width = Math.max(...present.map(([label]) => label.length));
  const room = columns - width - GAP.length;
  return present.flatMap(([label, value]) => {
    if (room < 2 * NARROWEST) return [label, ...wrap(String(value), columns - 4).map((line) => `    ${line}`)];
    return wrap(String(value), room).map((line, index) => pad(index === 0 ? label : '', width) + GAP + line);
  });
}

/**
 * Formats rows as CSV. Text that starts like a formula gets a leading apostrophe, so that a spreadsheet does not run
 * it.
 */
export function csv(titles: string[], rows: (string | number | boolean)[][]): string[] {
  function cell(value: string | number | boolean): string {
    const text = printable(`${value}`).replace(/^(?!-?\d+(\.\d+)?$)\s*[=+\-@]/, "'$&");
    return /[",;]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
  }
  return [titles, ...rows].map((row) => row.map(cell).join());
}

/** Draws one bar of a bar chart, scaled so that `max` fills the full width. */
export function bar(amount: number, most: number): string {
  return '█'.repeat(Math.ceil((amount / Math.max(most, 1)) * BAR_WIDTH));
}
