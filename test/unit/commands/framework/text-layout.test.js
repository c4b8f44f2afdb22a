import assert from 'node:assert/strict';
import fc from 'fast-check';
import Papa from 'papaparse';
import stringWidth from 'string-width';
import t from 'tap';
import { formatCsv, formatTable } from '#src/commands/framework/text-layout.js';
import { madeOf, property } from '../../../support/property.js';

property(
  t,
  'a table is never wider than the terminal',
  fc.array(fc.string({ unit: 'grapheme', maxLength: 60 })),
  fc.integer({ min: 5, max: 90 }),
  (rows, columns) => {
    const shape = [
      { title: 'N', value: (row) => row.length },
      ...[1, 2].map(() => ({ title: 'TEXT', value: (row) => `x${row}x`, optional: true })),
    ];
    return formatTable(rows, shape, { columns }).every((line) => stringWidth(line) <= columns);
  },
);

property(
  t,
  'CSV output round-trips through another parser, with formulas escaped',
  fc.array(madeOf('a', ',', '"', ';', '=', '@', ' '), { minLength: 2 }),
  (cells) => {
    const [parsed] = Papa.parse(formatCsv(cells, [])[0], { delimiter: ',' }).data;
    assert.deepEqual(
      parsed,
      cells.map((cell) => (/^ *[=@]/.test(cell) ? `'${cell}` : cell)),
    );
  },
);
