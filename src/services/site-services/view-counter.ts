import type { IncomingHttpHeaders } from 'node:http';
import { sql } from 'kysely';
import type { Logger } from 'pino';
import { type BackgroundLoop, createBackgroundLoop } from '../../lib/async/background-loop.js';
import { createKeyedQueue } from '../../lib/async/concurrency.js';
import type { Db } from '../../storage/db/schema.js';

const FLUSH_MS = 10_000;
/**
 * The most distinct paths that are tracked for one site. The same limits apply separately to referrers. A view of any
 * further path counts only in the site's total.
 */
const MAX_NAMES = { betweenFlushes: 200, perDay: 2000 };
/**
 * Views are added to the counters in batches of this size. That is much cheaper than one at a time, because the
 * counting code would drop out of the CPU cache between requests.
 */
const BATCH_SIZE = 128;
const MAX_PATH_LENGTH = 200;
const ROBOT = /bot\b|crawl|spider|slurp|facebookexternalhit|preview|monitor/i;
const REFERRER = /^https?:\/\/([a-z0-9.-]{1,100}\.[a-z][a-z0-9-]{0,30}|localhost)(?:[:/]|$)/;

interface View {
  siteId: string;
  host: string;
  path: string;
  referer: string | undefined;
  agent: string | undefined;
}

interface Count {
  views: number;
  visits: number;
}

interface SiteCounts {
  total: Count;
  page: Map<string, Count>;
  referrer: Map<string, Count>;
}

/** Counts page views in memory, and stores them every few seconds. It never uses IP addresses or cookies. */
export interface ViewCounter extends Omit<BackgroundLoop, 'wake'> {
  /** Counts a page view. It also counts as a visit, unless its referrer is a page on `host`. */
  count(siteId: string, host: string, path: string, headers: IncomingHttpHeaders): void;
  /** Stores the counts. If this rejects, they are kept for the next flush. */
  flush(): Promise<void>;
}

function add(counts: Map<string, Count>, name: string, visits: number): void {
  const existing = counts.get(name);
  if (existing) {
    existing.views++;
    existing.visits += visits;
  } else if (counts.size < MAX_NAMES.betweenFlushes && name.length <= MAX_PATH_LENGTH)
    counts.set(name, { views: 1, visits });
}

function rowsOf(sites: Map<string, SiteCounts>): object[] {
  const day = new Date().toISOString().slice(0, 10);
  return [...sites].flatMap(([app_id, { total, ...named }]) => [
    { app_id, day, kind: 'total', name: '', ...total },
    ...Object.entries(named).flatMap(([kind, counts]) =>
      [...counts].map(([name, count]) => ({ app_id, day, kind, name, ...count })),
    ),
  ]);
}

export function createViewCounter({ db, log }: { db: Db; log: Logger }): ViewCounter {
  const flushQueue = createKeyedQueue();
  const pendingViews: View[] = [];
  let siteCounts = new Map<string, SiteCounts>();
  let pendingRows: object[] = [];

  function aggregate(): void {
    for (const { siteId, host, path, referer, agent } of pendingViews.splice(0)) {
      if (agent && ROBOT.test(agent)) continue;
      const site = siteCounts.get(siteId) ?? { total: { views: 0, visits: 0 }, page: new Map(), referrer: new Map() };
      if (site.total.views++ === 0) siteCounts.set(siteId, site);
      const referrerHost = referer && REFERRER.exec(referer)?.[1];
      const visits = referrerHost === host ? 0 : 1;
      site.total.visits += visits;
      add(site.page, path, visits);
      if (referrerHost && visits) add(site.referrer, referrerHost, 1);
    }
  }

  async function store(): Promise<void> {
    if (pendingRows.length === 0) return;
    const batch = sql`jsonb_populate_recordset(null::visit_counts, ${JSON.stringify(pendingRows)})`;
    await db.transaction().execute(async (trx) => {
      await sql`insert into visit_counts select * from ${batch}
        where app_id in (select id from apps) order by app_id, kind, name
        on conflict (app_id, day, kind, name) do update
        set views = visit_counts.views + excluded.views, visits = visit_counts.visits + excluded.visits`.execute(trx);
      await sql`delete from visit_counts where (app_id, day, kind, name) in (select app_id, day, kind, name from (
        select *, row_number() over (partition by app_id, day, kind order by views desc, name) as rank from visit_counts
        where (app_id, day) in (select app_id, day from ${batch})) ranked where rank > ${MAX_NAMES.perDay})`.execute(
        trx,
      );
    });
    pendingRows = [];
  }

  // While the database is down, only one unsaved batch is kept, because the first `store` throws before another is
  // made. New views add to existing counters, so memory stays bounded.
  const flush = (): Promise<void> =>
    flushQueue.run('', async () => {
      await store();
      aggregate();
      [pendingRows, siteCounts] = [rowsOf(siteCounts), new Map()];
      await store();
    });
  const loop = createBackgroundLoop('store visit counts', log, () =>
    flush().then(() => new Date(Date.now() + FLUSH_MS)),
  );

  return {
    flush,
    start: loop.start,
    close: () => loop.close().then(flush),
    count(siteId, host, path, { referer, 'user-agent': agent, 'sec-purpose': purpose, 'sec-fetch-dest': destination }) {
      // Prefetches and requests made by scripts are not page views.
      if (purpose || destination === 'empty') return;
      if (pendingViews.push({ siteId, host, path, referer, agent }) >= BATCH_SIZE) aggregate();
    },
  };
}
