import stringWidth from 'string-width';
import { printable } from '../../lib/text/strings.js';
import type { RenderContext } from './command.js';

const GAP = '  ';
const MIN_COLUMN_WIDTH = 10;
const BAR_WIDTH = 20;
/**
 * Measuring the display width of non-ASCII text is slow. If a table's non-ASCII cells hold more characters than this in
 * total, string length is used as an estimate of width.
 */
const MAX_MEASURED_CHARACTERS = 2000;
const graphemes = new Intl.Segmenter();

export interface TextColumn<Row> {
  title: string;
  value(row: Row): string | number;
  /**
   * Whether the column may be truncated or dropped on a narrow terminal. Other columns are always shown in full, so
   * that they can be copied.
   */
  optional?: boolean;
}

function truncate(text: string, width: number): string {
  if (stringWidth(text) <= width) return text;
  let kept = '';
  for (const { segment } of graphemes.segment(text)) {
    if (stringWidth(kept + segment) >= width) break;
    kept += segment;
  }
  return `${kept}…`;
}

const pad = (text: string, width: number): string => text + ' '.repeat(Math.max(0, width - stringWidth(text)));

const BY_DISPLAY_WIDTH = {
  widthOf: stringWidth,
  fit: (text: string, width: number) => pad(truncate(text, width), width),
};
const BY_STRING_LENGTH = {
  widthOf: (text: string) => text.length,
  fit: (text: string, width: number) => (text.length > width ? `${text.slice(0, width - 1)}…` : text.padEnd(width)),
};

const charactersToMeasure = (cells: string[]): number =>
  cells.reduce((sum, cell) => sum + (/[^ -~]/.test(cell) ? cell.length : 0), 0);

/**
 * Formats rows as a table with headings. If it is too wide, optional columns are truncated or dropped, starting from
 * the right. If it still does not fit, each row is printed as a block of lines.
 */
export function formatTable<Row>(
  rows: Row[],
  columns: TextColumn<Row>[],
  view: Pick<RenderContext, 'columns'>,
): string[] {
  const texts = columns.map(({ title, value }) => [title, ...rows.map((row) => printable(String(value(row))))]);
  const { widthOf, fit } =
    charactersToMeasure(texts.flat()) > MAX_MEASURED_CHARACTERS ? BY_STRING_LENGTH : BY_DISPLAY_WIDTH;
  const shown = texts.map((cells, index) => ({
    cells,
    optional: columns[index]?.optional,
    width: cells.reduce((max, cell) => Math.max(max, widthOf(cell)), 0),
  }));
  const excessWidth = (): number =>
    shown.reduce((sum, { width }) => sum + width + GAP.length, -GAP.length) - view.columns;

  for (const column of shown.filter(({ optional }) => optional).reverse()) {
    if (excessWidth() <= 0) break;
    if (column.width - excessWidth() >= MIN_COLUMN_WIDTH) column.width -= excessWidth();
    else shown.splice(shown.indexOf(column), 1);
  }
  if (excessWidth() > 0)
    return rows.flatMap((_, row) => [...(row > 0 ? [''] : []), ...shown.map(({ cells }) => cells[row + 1] ?? '')]);
  return Array.from({ length: rows.length + 1 }, (_, row) =>
    shown
      .map(({ cells, width }) => fit(cells[row] ?? '', width))
      .join(GAP)
      .trimEnd(),
  );
}

/** Wraps a paragraph at word boundaries. */
export function wrapText(text: string, width: number): string[] {
  const lines: string[] = [];
  for (const word of text.split(' ')) {
    const last = lines.at(-1);
    if (last !== undefined && stringWidth(`${last} ${word}`) <= width) lines[lines.length - 1] = `${last} ${word}`;
    else lines.push(word);
  }
  return lines;
}

/** Formats label and value pairs with the values aligned. Pairs with no value are omitted. */
export function formatFields(
  pairs: [string, string | number | null | undefined][],
  columns: number = Infinity,
): string[] {
  const present = pairs.filter(([, value]) => value !== null && value !== undefined && value !== '');
  const width = Math.max(...present.map(([label]) => label.length));
  const valueWidth = columns - width - GAP.length;
  return present.flatMap(([label, value]) => {
    // There is too little room beside the labels, so put each value below its label.
    if (valueWidth < 2 * MIN_COLUMN_WIDTH)
      return [label, ...wrapText(String(value), columns - 4).map((line) => `    ${line}`)];
    return wrapText(String(value), valueWidth).map((line, index) => pad(index === 0 ? label : '', width) + GAP + line);
  });
}

/**
 * Formats rows as CSV. A cell that starts with =, +, - or @ and is not a number gets a leading apostrophe, so that a
 * spreadsheet does not run it as a formula.
 */
export function formatCsv(titles: string[], rows: (string | number | boolean)[][]): string[] {
  function cell(value: string | number | boolean): string {
    const text = printable(`${value}`).replace(/^(?!-?\d+(\.\d+)?$)\s*[=+\-@]/, "'$&");
    return /[",;]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
  }
  return [titles, ...rows].map((row) => row.map(cell).join());
}

/** Draws one bar of a bar chart, scaled so that `max` fills the full width. */
export function formatBar(amount: number, max: number): string {
  return '█'.repeat(Math.ceil((amount / Math.max(max, 1)) * BAR_WIDTH));
}
