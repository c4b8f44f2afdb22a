import { z } from 'zod';
import { parseUsd } from '../../lib/text/money.js';
import { formatCount } from '../../lib/text/units.js';
import type { Llm } from '../../services/llm/llm.js';
import type { AccountUsage, UsageTotal } from '../../services/llm/usage-reports.js';
import { flag, limitArg, wholeNumber } from '../framework/arguments.js';
import { defineCommand, type RenderContext } from '../framework/command.js';
import { formatBar, formatCsv, formatFields, formatTable } from '../framework/text-layout.js';

/** For each `--by` value, the list in `AccountUsage` that holds its totals, and the field that names each row. */
const GROUPS = {
  key: ['keys', 'fingerprint'],
  machine: ['machines', 'machine'],
  model: ['models', 'model'],
  day: ['days', 'day'],
} as const;
const GROUPINGS = ['key', 'machine', 'model', 'day', 'call'] as const;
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
    .enum(GROUPINGS, { error: `must be one of: ${GROUPINGS.join(', ')}` })
    .optional()
    .meta({
      label: 'WHAT',
      complete: [...GROUPINGS],
      description: `Instead of the overview, show every row for one of: ${GROUPINGS.join(', ')}`,
    }),
  days: wholeNumber(3660)
    .optional()
    .meta({ label: 'N', description: 'Only the last N days, in UTC (default: all time)' }),
  limit: limitArg('calls', 1000, 100_000),
  csv: flag('Print CSV, with one row per call unless --by is given'),
};
type UsageDisplayFlags = Pick<z.output<z.ZodObject<typeof usageFlags>>, 'by' | 'csv'>;

/** Formats totals as a table, with a bar that shows each row's spending. */
function totalsTable(title: string, rows: ({ name: string } & UsageTotal)[], view: RenderContext): string[] {
  const spent = (row: UsageTotal): number => Number(parseUsd(row.spent) ?? 0n);
  const maxSpent = rows.reduce((largest, row) => Math.max(largest, spent(row)), 1);
  return formatTable(
    rows,
    [
      { title, value: (row) => row.name },
      { title: 'CALLS', value: (row) => row.calls },
      { title: 'TOKENS', value: (row) => row.tokens.toLocaleString('en-US'), optional: true },
      { title: 'SPENT', value: (row) => `$${row.spent}` },
      { title: '', value: (row) => formatBar(spent(row), maxSpent), optional: true },
    ],
    view,
  );
}

function totalsBy(report: AccountUsage, grouping: keyof typeof GROUPS): ({ name: string } & UsageTotal)[] {
  const [list, key] = GROUPS[grouping];
  return report[list].map((row) => ({ ...row, name: `${(row as unknown as Record<string, string>)[key]}` }));
}

function callsTable({ calls }: AccountUsage, view: RenderContext): string[] {
  return formatTable(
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

export function renderUsage(
  report: AccountUsage,
  view: RenderContext,
  { by, csv: asCsv }: UsageDisplayFlags,
): string[] {
  if (asCsv && by && by !== 'call')
    return formatCsv(
      [GROUPS[by][1], 'calls', 'tokens', 'spent'],
      totalsBy(report, by).map((row) => [row.name, row.calls, row.tokens, row.spent]),
    );
  if (asCsv)
    return formatCsv(
      [...CALL_COLUMNS],
      report.calls.map((call) => CALL_COLUMNS.map((column) => call[column])),
    );
  if (by) return by === 'call' ? callsTable(report, view) : totalsTable(by.toUpperCase(), totalsBy(report, by), view);
  const calls = report.days.reduce((sum, day) => sum + day.calls, 0);
  const balanceLines = formatFields([
    ['Balance', `$${report.balance}`.replace('$-', '-$')],
    ['Held', parseUsd(report.held) ? `$${report.held}, by calls in progress` : null],
    ['Spent', `$${report.spent}, in ${formatCount(calls, 'call')}`],
  ]);
  const groupings = calls > 0 ? (Object.keys(GROUPS) as (keyof typeof GROUPS)[]) : [];
  return [
    ...balanceLines,
    ...groupings.flatMap((grouping) => [
      '',
      ...totalsTable(grouping.toUpperCase(), totalsBy(report, grouping).slice(0, ROWS_IN_OVERVIEW), view),
    ]),
  ];
}

/** Returns the `usage` command, which reports an account's LLM balance and spending. */
export function usageCommand({ llm }: { llm: Llm }) {
  return defineCommand({
    name: 'usage',
    topic: 'llm',
    featured: true,
    summary: 'Show LLM balance and spending by key, machine, model and day',
    examples: ['usage --by day --days 30', 'usage --csv > calls.csv'],
    role: 'user',
    scope: 'read',
    args: z.object(usageFlags),
    run: (query, { caller }) => llm.reports.forAccount(caller.accountId, { ...query, days: query.days }),
    render: renderUsage,
  });
}
