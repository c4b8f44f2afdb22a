import { sql } from 'kysely';
import { daysUpToToday } from '../../lib/text/units.js';
import type { Db } from '../../storage/db/schema.js';
import type { ViewCounter } from './view-counter.js';

export const STATS_RETENTION_DAYS = 400;
const MAX_LISTED = 50;

interface Counts {
  views: number;
  /** Views that did not come from one of the site's own pages. */
  visits: number;
}

export interface VisitReport extends Counts {
  /** One entry for each UTC day, oldest first, including days with no views. */
  days: ({ day: string } & Counts)[];
  /** The most viewed first. */
  pages: ({ path: string } & Counts)[];
  referrers: { host: string; visits: number }[];
}

/** Reports a site's page views and visits from the stored counts. */
export interface VisitStats {
  /** Reports the counts as of the last flush. With `fresh`, flushes first. */
  report(appId: string, days: number, fresh?: boolean): Promise<VisitReport>;
  /** Deletes counts that are older than the retention period. */
  sweep(): Promise<void>;
}

export function createVisitStats({ db, viewCounter }: { db: Db; viewCounter: ViewCounter }): VisitStats {
  async function loadSums(
    appId: string,
    since: string,
    kind: 'total' | 'page' | 'referrer',
  ): Promise<({ name: string } & Counts)[]> {
    const { rows } = await sql<{ name: string } & Counts>`
      select ${kind === 'total' ? sql`day::text` : sql`name`} as name, sum(views)::float8 as views, sum(visits)::float8 as visits
      from visit_counts where app_id = ${appId} and day >= ${since} and kind = ${kind}
      group by 1 order by 2 desc, 1 limit ${kind === 'total' ? STATS_RETENTION_DAYS : MAX_LISTED}`.execute(db);
    return rows;
  }

  return {
    async report(appId, dayCount, fresh) {
      if (fresh) await viewCounter.flush();
      const all = daysUpToToday(dayCount);
      const since = all[0] ?? '';
      const totals = new Map((await loadSums(appId, since, 'total')).map(({ name, ...counts }) => [name, counts]));
      const days = all.map((day) => ({ day, views: 0, visits: 0, ...totals.get(day) }));
      return {
        views: days.reduce((sum, { views }) => sum + views, 0),
        visits: days.reduce((sum, { visits }) => sum + visits, 0),
        days,
        pages: (await loadSums(appId, since, 'page')).map(({ name, ...counts }) => ({ path: name, ...counts })),
        referrers: (await loadSums(appId, since, 'referrer')).map(({ name, visits }) => ({ host: name, visits })),
      };
    },
    async sweep() {
      await db
        .deleteFrom('visit_counts')
        .where('day', '<', daysUpToToday(STATS_RETENTION_DAYS)[0] ?? '')
        .execute();
    },
  };
}
