import assert from 'node:assert/strict';
import fc from 'fast-check';
import Papa from 'papaparse';
import t from 'tap';
import { parseCellNumber, parseSheet } from '#src/web/browser/csv-parser.js';
import { noExtraItems } from '../../../support/patterns.js';
import { madeOf, property } from '../../../support/property.js';

const parseCsv = (text, partial = false) => parseSheet(Papa.parse, text, { tabs: false, partial });
const cell = madeOf('a', '1', ',', ';', '"', '\n', ' ', 'é').map((text) => `x${text}`);

property(
  t,
  'a table round-trips with any delimiter, line ending, title and blank rows',
  fc.array(fc.tuple(cell, cell, cell), { minLength: 2, maxLength: 6 }),
  fc.constantFrom(',', ';', '\t'),
  fc.constantFrom('\n', '\r\n', '\r'),
  fc.constantFrom('', 'A title\n', 'A title\n\n'),
  (rows, delimiter, lineEnd, title) => {
    const lines = [['a', 'b', 'c'], ...rows].map((row) => Papa.unparse([row], { delimiter }));
    const sheet = parseCsv(`${title}${lines.join('\n\n')}\n`.replaceAll('\n', lineEnd));
    assert.deepEqual([sheet.notes.join(), sheet.header, sheet.rows], [title.trim(), ['a', 'b', 'c'], rows]);
  },
);

t.test('an irregular table loses no cells', async (t) => {
  t.match(parseCsv('sep=|\r\na|b\r\n1,5|2'), noExtraItems({ header: ['a', 'b'], rows: [['1,5', '2']] }));
  t.match(parseCsv(',a\n0,1'), noExtraItems({ notes: [], header: ['Column 1', 'a'] }));
  t.match(parseCsv('a,b\n1,2,3\n4,5'), noExtraItems({ header: ['a', 'b', 'Column 3'] }));
  t.strictSame(parseCsv('Name\nAnn\nBo\nCy').rows, [['Ann'], ['Bo'], ['Cy']]);
  t.match(
    parseCsv('name,age\nann,3\nbob,4\ncy,5,x,y'),
    noExtraItems({ header: ['name', 'age', 'Column 3', 'Column 4'], rows: { length: 3 } }),
  );
  t.match(parseCsv('id,name,,\n1,2,3,4\n5,6,7,8'), noExtraItems({ header: ['id', 'name', 'Column 3', 'Column 4'] }));
  t.match(parseCsv('a,b\n1,"open\n2,3'), { hasUnclosedQuote: true });
  t.strictSame(parseCsv('a,b\n1,2\n3,"cut\nof', true).rows, [['1', '2']]);
});

t.test('numbers are parsed with any common separators, signs and units', async (t) => {
  const expected = {
    '1,234.5': 1234.5,
    '1.234,5': 1234.5,
    '1 234,5': 1234.5,
    '-$5': -5,
    '12 %': 12,
    '1e3': 1000,
    '.5': 0.5,
    '0,125': 0.125,
    '1.234.567': 1234567,
  };
  for (const delimiter of [',', ';'])
    t.strictSame(
      Object.keys(expected).map((text) => parseCellNumber(text, delimiter)),
      Object.values(expected),
    );
});

t.test("the file's delimiter decides what an ambiguous separator means", async (t) => {
  t.equal(parseCellNumber('1,234', ','), 1234);
  t.equal(parseCellNumber('1,234', ';'), 1.234);
  t.equal(parseCellNumber('1.234', ','), 1.234);
  t.equal(parseCellNumber('1.234', ';'), 1234);
});

t.test('text, dates and versions are not numbers', async (t) => {
  for (const text of ['', 'n/a', '2026-01-02', '1.2.3']) t.ok(Number.isNaN(parseCellNumber(text, ',')), `'${text}'`);
});
