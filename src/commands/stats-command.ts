import { z } from 'zod';
import type { Apps } from '../apps/apps.js';
import { count } from '../lib/units.js';
import type { Services } from '../site-services/services.js';
import { KEPT_DAYS, type VisitReport } from '../site-services/stats.js';
import { wholeNumber, yourName } from './arguments.js';
import { type Command, command, type View } from './command.js';
import { bar, table } from './layout.js';

const LISTED = 10;

export type Counted = VisitReport & { counting: boolean };

function counts(title: string, rows: { name: string; views?: number; visits: number }[], view: View): string[] {
  const most = Math.max(...rows.map((row) => row.views ?? row.visits));
  if (rows.length === 0) return [];
  const lines = table(
    rows,
    [
      { title, value: (row) => row.name },
      { title: 'VISITS', value: (row) => row.visits },
      ...(rows[0]?.views === undefined ? [] : [{ title: 'VIEWS', value: (row: (typeof rows)[0]) => row.views ?? 0 }]),
      { title: '', value: (row) => bar(row.views ?? row.visits, most), optional: true },
    ],
    view,
  );
  return ['', ...lines];
}

/** Returns the `stats` command, which shows a site's visit counts. */
export function statsCommand({ apps, services }: { apps: Apps; services: Services }): Command {
  return command({
    name: 'stats',
    summary: "Show a site's visits by day, page and referrer",
    details: [
      "Counting starts with 'set NAME stats=on'. A view is one page served. A visit is a view that did not come from one of the site's own pages. No cookies or IP addresses are used.",
    ],
    role: 'user',
    scope: 'read',
    needs: 'deploy',
    args: z.object({
      name: yourName,
      days: wholeNumber(KEPT_DAYS)
        .default(30)
        .meta({ label: 'N', description: `The last N days, in UTC (default 30, at most ${KEPT_DAYS})` }),
    }),
    positional: ['name'],
    async run({ name, days }, { caller }): Promise<Counted> {
      const app = await apps.get(caller, name);
      return { counting: app.stats !== 'off', ...(await services.stats.report(app.id, days, true)) };
    },
    render: ({ counting, views, visits, days, pages, referrers }, view, { name }) => [
      `${count(visits, 'visit')} and ${count(views, 'view')} in ${count(days.length, 'day')}.`,
      ...(counting ? [] : [`${name} is not counting. To start: ${view.prefix}set ${name} stats=on`]),
      ...counts(
        'DAY',
        days.filter((day) => day.views > 0).map((day) => ({ ...day, name: day.day })),
        view,
      ),
      ...counts(
        'PAGE',
        pages.slice(0, LISTED).map((page) => ({ ...page, name: page.path })),
        view,
      ),
      ...counts(
        'REFERRER',
        referrers.slice(0, LISTED).map((from) => ({ ...from, name: from.host })),
        view,
      ),
    ],
  });
}
