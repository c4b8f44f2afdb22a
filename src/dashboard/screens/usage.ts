import { html, type Part } from '../../lib/html.js';
import { daysUpToToday } from '../../lib/units.js';
import type { BudgetSummary } from '../../llm/budgets.js';
import type { AccountUsage, Total } from '../../llm/reports.js';
import { table } from '../../pages/parts.js';
import { barChart, dayChart, type Point } from '../charts.js';
import type { Desk } from '../desk.js';
import { form } from '../form.js';
import type { Screen } from '../layout.js';
import { card, columns, figures, period, usd, when, whole } from '../parts.js';

const CALLS_SHOWN = 20;
const NO_CALLS = 'No calls in this period.';

const point = (label: string, { spent }: Pick<Total, 'spent'>): Point => ({
  label,
  amount: Number(spent),
  text: usd(spent),
});

function calls(report: AccountUsage): Part {
  const rows = table(
    report.calls,
    [
      { title: 'When', cell: ({ at }) => when(at) },
      { title: 'From', cell: ({ machine }) => machine },
      { title: 'Model', cell: ({ model }) => model },
      { title: 'Tokens in', kind: 'number', cell: (call) => whole(call.input + call.cacheRead + call.cacheWrite) },
      { title: 'Tokens out', kind: 'number', cell: ({ output }) => whole(output) },
      {
        title: 'Cost',
        kind: 'number',
        cell: (call) => (call.ownKey ? 'own key' : `${call.estimated ? 'about ' : ''}${usd(call.cost)}`),
      },
    ],
    html`AI tools in your machines already use the proxy. <a href="/">Create a machine</a>, and run <code>pi</code> in it.`,
  );
  return card('Latest calls', rows);
}

async function budgets(desk: Desk): Promise<Part> {
  const against = (spent: string, cap: string | null): string =>
    cap === null ? usd(spent) : `${usd(spent)} of ${usd(cap)}`;
  const rows = table(
    await desk.ask<BudgetSummary[]>('budget'),
    [
      { title: 'For', cell: ({ kind, name }) => (kind === 'machine' ? name : `${kind} ${name ?? ''}`) },
      { title: 'Today', cell: ({ spentToday, daily }) => against(spentToday, daily) },
      { title: 'This month', cell: ({ spentThisMonth, monthly }) => against(spentThisMonth, monthly) },
      { title: 'Models', cell: ({ models }) => models?.join(', ') ?? 'any' },
      {
        title: 'Actions',
        kind: 'actions',
        cell: ({ kind, name }) =>
          form(desk, {
            command: 'budget rm',
            fixed: name ? { [kind]: name } : {},
            done: 'The budget is lifted.',
            button: 'Lift',
            subject: name ?? kind,
            tone: 'danger',
          }),
      },
    ],
    'You have no budgets, so only your balance limits spending. Set one below.',
  );
  const fields = [
    { name: 'machine', label: 'Site, app or machine', placeholder: 'All of them' },
    { name: 'daily', label: 'Dollars a day' },
    { name: 'monthly', label: 'Dollars a month' },
  ];
  return card('Budgets', [
    rows,
    form(desk, { command: 'budget set', fields, done: 'The budget is set.', button: 'Set a budget' }),
  ]);
}

export async function usageScreen(desk: Desk): Promise<Screen> {
  const { days, links } = period(desk);
  const report = await desk.ask<AccountUsage>('usage', { days, limit: CALLS_SHOWN });
  const byDay = new Map(report.days.map((total) => [total.day, total]));
  const totals = figures([
    ['Balance', usd(report.balance)],
    ['Spent', usd(report.spent)],
    ['Calls', whole(report.days.reduce((sum, day) => sum + day.calls, 0))],
    ['Tokens', whole(report.tokens)],
  ]);
  const broke =
    Number(report.balance) <= 0 && `You have no credit. Ask an administrator to add some to ${desk.caller.handle}.`;
  const keys = report.keys.filter((key) => key.calls > 0);
  return {
    title: 'LLM usage',
    main: [
      card(
        'Spending by day',
        [
          links,
          totals,
          dayChart(
            'Spent',
            daysUpToToday(days).map((day) => point(day, byDay.get(day) ?? { spent: '0' })),
          ),
        ],
        broke,
      ),
      columns(
        card(
          'By model',
          barChart(
            report.models.map((each) => point(each.model, each)),
            NO_CALLS,
          ),
        ),
        card(
          'By machine',
          barChart(
            report.machines.map((each) => point(each.machine, each)),
            NO_CALLS,
          ),
        ),
      ),
      card(
        'By key',
        barChart(
          keys.map((each) => point(each.fingerprint, each)),
          NO_CALLS,
        ),
      ),
      calls(report),
      await budgets(desk),
    ],
  };
}
