import { z } from 'zod';
import type { Apps } from '../../core/apps/apps.js';
import { formatCount } from '../../lib/text/units.js';
import type { SiteServices } from '../../services/site-services/services.js';
import { STATS_RETENTION_DAYS, type VisitReport } from '../../services/site-services/visit-stats.js';
import { appNameArg, wholeNumber } from '../framework/arguments.js';
import { defineCommand, type RenderContext } from '../framework/command.js';
import { formatBar, formatTable } from '../framework/text-layout.js';

const MAX_ROWS = 10;

type StatsResult = VisitReport & { counting: boolean };

function renderCounts(
  title: string,
  rows: { name: string; views?: number; visits: number }[],
  view: RenderContext,
): string[] {
  const max = Math.max(...rows.map((row) => row.views ?? row.visits));
  if (rows.length === 0) return [];
  const lines = formatTable(
    rows,
    [
      { title, value: (row) => row.name },
      { title: 'VISITS', value: (row) => row.visits },
      ...(rows[0]?.views === undefined ? [] : [{ title: 'VIEWS', value: (row: (typeof rows)[0]) => row.views ?? 0 }]),
      { title: '', value: (row) => formatBar(row.views ?? row.visits, max), optional: true },
    ],
    view,
  );
  return ['', ...lines];
}

/** Returns the `stats` command, which shows a site's visit counts. */
export function statsCommand({ apps, siteServices }: { apps: Apps; siteServices: SiteServices }) {
  return defineCommand({
    name: 'stats',
    topic: 'apps',
    summary: "Show a site's visits by day, page and referrer",
    details: [
      "Nothing is counted until you run 'set NAME stats=on'. A view is one page served. A visit is a view that did not come from one of the site's own pages. No cookies or IP addresses are used.",
    ],
    role: 'user',
    scope: 'read',
    needs: 'deploy',
    args: z.object({
      name: appNameArg,
      days: wholeNumber(STATS_RETENTION_DAYS)
        .default(30)
        .meta({ label: 'N', description: `The last N days, in UTC (default 30, at most ${STATS_RETENTION_DAYS})` }),
    }),
    positional: ['name'],
    async run({ name, days }, { caller }): Promise<StatsResult> {
      const app = await apps.get(caller, name);
      return { counting: app.stats !== 'off', ...(await siteServices.stats.report(app.id, days, true)) };
    },
    render: ({ counting, views, visits, days, pages, referrers }, view, { name }) => [
      `${formatCount(visits, 'visit')} and ${formatCount(views, 'view')} in ${formatCount(days.length, 'day')}.`,
      ...(counting ? [] : [`${name} is not counting. To start: ${view.prefix}set ${name} stats=on`]),
      ...renderCounts(
        'DAY',
        days.filter((day) => day.views > 0).map((day) => ({ ...day, name: day.day })),
        view,
      ),
      ...renderCounts(
        'PAGE',
        pages.slice(0, MAX_ROWS).map((page) => ({ ...page, name: page.path })),
        view,
      ),
      ...renderCounts(
        'REFERRER',
        referrers.slice(0, MAX_ROWS).map((from) => ({ ...from, name: from.host })),
        view,
      ),
    ],
  });
}
