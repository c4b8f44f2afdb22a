import { z } from 'zod';
import { parseUsd } from '../lib/money.js';
import { count } from '../lib/units.js';
import type { Llm } from '../llm/llm.js';
import type { AccountUsage, Total } from '../llm/reports.js';
import { flag, howMany, wholeNumber } from './arguments.js';
import { type Command, command, type View } from './command.js';
import { bar, csv, fields, table } from './layout.js';

const GROUPS = {
  key: ['keys', 'fingerprint'],
  machine: ['machines', 'machine'],
  model: ['models', 'model'],
  day: ['days', 'day'],
} as const;
const WAYS = ['key', 'machine', 'model', 'day', 'call'] as const;
const ROWS_IN_OVERVIEW = 7;
const CALL_COLUMNS = [
  'at',
  'fingerprint',
  'machine',
  'provider',
  'model',
  'input',
  'output',
  'cacheRead',
  'cacheWrite',
  'cost',
  'estimated',
  'ownKey',
] as const;

export const usageFlags = {
  by: z
    .enum(WAYS, { error: `must be one of: ${WAYS.join(', ')}` })
    .optional()
    .meta({
      label: 'WHAT',
      complete: [...WAYS],
      description: `Show the full list, grouped by one of: ${WAYS.join(', ')}`,
    }),
  days: wholeNumber(3660)
    .optional()
    .meta({ label: 'N', description: 'Only the last N days, in UTC (default: all time)' }),
  limit: howMany('calls', 1000, 100_000),
  csv: flag('Print the --by list as CSV, or the calls if there is no --by'),
};
type Shown = Pick<z.output<z.ZodObject<typeof usageFlags>>, 'by' | 'csv'>;

/** Formats totals as a table, with a bar that shows each row's spending. */
function totalsTable(title: string, rows: ({ name: string } & Total)[], view: View): string[] {
  const spent = (row: Total): number => Number(parseUsd(row.spent) ?? 0n);
  const most = rows.reduce((largest, row) => Math.max(largest, spent(row)), 1);
  return table(
    rows,
    [
      { title, value: (row) => row.name },
      { title: 'CALLS', value: (row) => row.calls },
      { title: 'TOKENS', value: (row) => row.tokens.toLocaleString('en-US'), optional: true },
      { title: 'SPENT', value: (row) => `$${row.spent}` },
      { title: '', value: (row) => bar(spent(row), most), optional: true },
    ],
    view,
  );
}

function grouped(report: AccountUsage, way: keyof typeof GROUPS): ({ name: string } & Total)[] {
  const [list, key] = GROUPS[way];
  return report[list].map((row) => ({ ...row, name: `${(row as unknown as Record<string, string>)[key]}` }));
}

function callsTable({ calls }: AccountUsage, view: View): string[] {
  return table(
    calls,
    [
      { title: 'WHEN', value: (row) => `${row.at.slice(0, 19)}Z` },
      { title: 'FROM', value: (row) => row.machine },
      { title: 'MODEL', value: (row) => row.model },
      {
        title: 'COST',
        value: (row) => `${row.ownKey ? 'own key' : `$${row.cost}`}${row.estimated ? ' (estimated)' : ''}`,
      },
      {
        title: 'IN/CACHED/OUT',
        value: (row) => `${row.input + row.cacheWrite}/${row.cacheRead}/${row.output}`,
        optional: true,
      },
      { title: 'KEY', value: (row) => row.fingerprint, optional: true },
    ],
    view,
  );
}

export function usageLines(report: AccountUsage, view: View, { by, csv: asCsv }: Shown): string[] {
  if (asCsv && by && by !== 'call')
    return csv(
      [GROUPS[by][1], 'calls', 'tokens', 'spent'],
      grouped(report, by).map((row) => [row.name, row.calls, row.tokens, row.spent]),
    );
  if (asCsv)
    return csv(
      [...CALL_COLUMNS],
      report.calls.map((call) => CALL_COLUMNS.map((column) => call[column])),
    );
  if (by) return by === 'call' ? callsTable(report, view) : totalsTable(by.toUpperCase(), grouped(report, by), view);
  const calls = report.days.reduce((sum, day) => sum + day.calls, 0);
  const standing = fields([
    ['Balance', `$${report.balance}`.replace('$-', '-$')],
    ['Held', parseUsd(report.held) ? `$${report.held}, by calls in progress` : null],
    ['Spent', `$${report.spent}, in ${count(calls, 'call')}`],
  ]);
  const ways = calls > 0 ? (Object.keys(GROUPS) as (keyof typeof GROUPS)[]) : [];
  return [
    ...standing,
    ...ways.flatMap((way) => [
      '',
      ...totalsTable(way.toUpperCase(), grouped(report, way).slice(0, ROWS_IN_OVERVIEW), view),
    ]),
  ];
}

/** Returns the `usage` command, which reports an account's LLM balance and spending. */
export function usageCommand({ llm }: { llm: Llm }): Command {
  return command({
    name: 'usage',
    summary: 'Show LLM balance and spending by key, machine, model and day',
    examples: ['usage --by day --days 30', 'usage --csv > calls.csv'],
    role: 'user',
    scope: 'read',
    args: z.object(usageFlags),
    run: (query, { caller }) => llm.reports.account(caller.accountId, { ...query, days: query.days }),
    render: usageLines,
  });
}
