import { daysUpToToday } from '../../../lib/text/units.js';
import type { AccountUsage, UsageTotal } from '../../../services/llm/usage-reports.js';
import { htmlTable } from '../../../web/components.js';
import { type HtmlPart, html } from '../../../web/html.js';
import { barChart, type ChartPoint, dayChart } from '../ui/charts.js';
import {
  card,
  cardColumns,
  displayUsd,
  figureList,
  formatInteger,
  periodSelector,
  relativeTime,
} from '../ui/components.js';
import { commandForm } from '../ui/form.js';
import type { Screen } from '../ui/layout.js';
import type { PageContext } from '../ui/page-context.js';

const CALLS_SHOWN = 20;
const NO_CALLS = 'No calls in this period.';

const point = (label: string, { spent }: Pick<UsageTotal, 'spent'>): ChartPoint => ({
  label,
  amount: Number(spent),
  text: displayUsd(spent),
});

function callsCard(report: AccountUsage): HtmlPart {
  const rows = htmlTable(
    report.calls,
    [
      { title: 'When', cell: ({ at }) => relativeTime(at) },
      { title: 'From', cell: ({ machine }) => machine },
      { title: 'Model', cell: ({ model }) => model },
      {
        title: 'Tokens in',
        kind: 'number',
        cell: (call) => formatInteger(call.input + call.cacheRead + call.cacheWrite),
      },
      { title: 'Tokens out', kind: 'number', cell: ({ output }) => formatInteger(output) },
      {
        title: 'Cost',
        kind: 'number',
        cell: (call) => (call.ownKey ? 'own key' : `${call.estimated ? 'about ' : ''}${displayUsd(call.cost)}`),
      },
    ],
    html`AI tools in your machines already use the proxy. <a href="/">Create a machine</a>, and run <code>pi</code> in it.`,
  );
  return card('Latest calls', rows);
}

async function budgetsCard(page: PageContext): Promise<HtmlPart> {
  const formatSpending = (spent: string, cap: string | null): string =>
    cap === null ? displayUsd(spent) : `${displayUsd(spent)} of ${displayUsd(cap)}`;
  const rows = htmlTable(
    await page.run('budget'),
    [
      { title: 'For', cell: ({ kind, name }) => (kind === 'machine' ? name : `${kind} ${name ?? ''}`) },
      { title: 'Today', cell: ({ spentToday, daily }) => formatSpending(spentToday, daily) },
      { title: 'This month', cell: ({ spentThisMonth, monthly }) => formatSpending(spentThisMonth, monthly) },
      { title: 'Models', cell: ({ models }) => models?.join(', ') ?? 'any' },
      {
        title: 'Actions',
        kind: 'actions',
        cell: ({ kind, name }) =>
          commandForm(page, {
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
    commandForm(page, { command: 'budget set', fields, done: 'The budget is set.', button: 'Set a budget' }),
  ]);
}

export async function usageScreen(page: PageContext): Promise<Screen> {
  const { days, links } = periodSelector(page);
  const report = await page.run('usage', { days, limit: CALLS_SHOWN });
  const byDay = new Map(report.days.map((total) => [total.day, total]));
  const totals = figureList([
    ['Balance', displayUsd(report.balance)],
    ['Spent', displayUsd(report.spent)],
    ['Calls', formatInteger(report.days.reduce((sum, day) => sum + day.calls, 0))],
    ['Tokens', formatInteger(report.tokens)],
  ]);
  const noCreditNotice =
    Number(report.balance) <= 0 && `You have no credit. Ask an administrator to add some to ${page.caller.handle}.`;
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
        noCreditNotice,
      ),
      cardColumns(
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
      callsCard(report),
      await budgetsCard(page),
    ],
  };
}
