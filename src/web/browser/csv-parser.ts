/**
 * Parses CSV as spreadsheets and people write it. The server runs this on the start of a file, and the browser on the
 * whole file.
 */

/**
 * Candidate delimiters. On a tie the earlier one wins: commas come after tabs and semicolons because they also appear
 * in numbers.
 */
const DELIMITERS = ['\t', ';', ',', '|'];
const SAMPLE_ROWS = 100;
const MAX_NOTES = 10;
const NUMBER = /^([-+−]?) ?[$€£¥]? ?(\d[\d.,' \u00a0\u202f]*|[.,]\d+)(e[-+]?\d+)? ?[%$€£]?$/i;

export const ROWS_PER_PAGE = 200;
export const MAX_COLUMNS = 200;

/**
 * The type of Papa Parse's `parse`. It is declared here because the published types would bring browser globals into
 * the server's code.
 */
export type CsvParser = (
  text: string,
  config: { delimiter: string; preview: number; newline: string; skipEmptyLines: 'greedy' },
) => { data: string[][]; errors: { code: string }[] };

export interface Sheet {
  delimiter: string;
  /** Lines above the header, such as a title. */
  notes: string[];
  header: string[];
  rows: string[][];
  /** True if a quote is never closed, in which case one cell may contain all the rows after it. */
  hasUnclosedQuote: boolean;
}

const nonEmptyCells = (row: string[]): string[] => row.filter((cell) => cell.trim() !== '');

/** Picks the delimiter that gives the most rows with the same number of columns. */
function guessDelimiter(parseWith: (delimiter: string) => string[][], fallback: string): string {
  let best = { delimiter: fallback, score: 0 };
  for (const delimiter of DELIMITERS) {
    const widths = parseWith(delimiter).map((row) => row.length);
    const score = Math.max(0, ...widths.map((width) => (width > 1 ? widths.filter((w) => w === width).length : 0)));
    // Require a third of the rows to have the same number of columns. Otherwise a single-column list would be split
    // because a few of its lines contain a comma.
    if (score > best.score && score * 3 >= widths.length) best = { delimiter, score };
  }
  return best.delimiter;
}

function findHeaderRow(rows: string[][]): number {
  const widths = rows.slice(0, SAMPLE_ROWS).map((row) => nonEmptyCells(row).length);
  const medianWidth = widths.sort((a, b) => a - b)[Math.floor(widths.length / 2)] ?? 0;
  const isNote = (row: string[]): boolean =>
    row[0]?.trim() !== '' && nonEmptyCells(row).length < Math.max(medianWidth / 2, Math.min(medianWidth, 2));
  const first = rows.slice(0, MAX_NOTES + 1).findIndex((row) => !isNote(row));
  return Math.max(0, first);
}

/**
 * Parses CSV or TSV text. Set `partial` if the text is only the start of the file: its last row may be cut off, so it
 * is dropped.
 */
export function parseSheet(
  parse: CsvParser,
  whole: string,
  { tabs, partial }: { tabs: boolean; partial: boolean },
): Sheet {
  const [hint = '', declaredDelimiter] = /^"?sep=(.)"?(?:\r\n?|\n)/i.exec(whole) ?? [];
  const text = whole.slice(hint.length).replace(/\r\n?/g, '\n');
  const read = (from: string, delimiter: string, preview = 0): ReturnType<CsvParser> =>
    parse(from, { delimiter, preview, newline: '\n', skipEmptyLines: 'greedy' });
  const start = text.slice(0, 100_000);
  const delimiter =
    declaredDelimiter ?? guessDelimiter((each) => read(start, each, SAMPLE_ROWS).data, tabs ? '\t' : ',');
  const { data, errors } = read(text, delimiter);
  const allRows = partial && data.length > 1 ? data.slice(0, -1) : data;

  const headerRow = findHeaderRow(allRows);
  const width = allRows.reduce((most, row) => Math.max(most, row.findLastIndex((cell) => cell !== '') + 1), 0);
  return {
    delimiter,
    notes: allRows.slice(0, headerRow).map((row) => nonEmptyCells(row).join(' ')),
    header: Array.from(
      { length: width },
      (_, column) => allRows[headerRow]?.[column]?.trim() || `Column ${column + 1}`,
    ),
    rows: allRows.slice(headerRow + 1),
    hasUnclosedQuote: !partial && errors.some(({ code }) => code === 'MissingQuotes'),
  };
}

/**
 * Parses a cell as a number, or returns NaN. Both 1,234.5 and 1.234,5 are accepted. The ambiguous `1,234` is read as a
 * decimal only if the file's delimiter is a semicolon.
 */
export function parseCellNumber(cell: string, delimiter: string): number {
  const [, sign, digits, exponent = ''] = NUMBER.exec(cell.trim()) ?? [];
  if (!digits) return Number.NaN;
  const plain = digits.replace(/[^\d.,]/g, '');
  const lastSeparator = /[.,](?=\d*$)/.exec(plain)?.[0];
  const onlyGroups = lastSeparator === ',' ? /^[1-9]\d{0,2}(,\d{3})+$/ : /^[1-9]\d{0,2}(\.\d{3})+$/;
  const isThousandsSeparator =
    onlyGroups.test(plain) && ((lastSeparator === ',') !== (delimiter === ';') || plain.length > 7);
  const [whole = '', fraction = '', more] =
    lastSeparator && !isThousandsSeparator ? plain.split(lastSeparator) : [plain];
  if (more !== undefined) return Number.NaN;
  return Number(`${sign && sign !== '+' ? '-' : ''}${whole.replace(/\D/g, '') || 0}.${fraction}${exponent}`);
}

/** Returns, for each column, whether at least 80% of its non-empty cells on the first page are numbers. */
export function numericColumns({ header, rows, delimiter }: Sheet): boolean[] {
  const sample = rows.slice(0, ROWS_PER_PAGE);
  return header.slice(0, MAX_COLUMNS).map((_, column) => {
    const cells = nonEmptyCells(sample.map((row) => row[column] ?? ''));
    const numbers = cells.filter((cell) => !Number.isNaN(parseCellNumber(cell, delimiter)));
    return numbers.length > 0 && numbers.length >= cells.length * 0.8;
  });
}
