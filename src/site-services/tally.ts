import type { IncomingHttpHeaders } from 'node:http';
import { sql } from 'kysely';
import type { Logger } from 'pino';
import type { Db } from '../db/schema.js';
import { createLoop, type Loop } from '../lib/loop.js';
import { createKeyedQueue } from '../lib/queue.js';

const FLUSH_MS = 10_000;
/**
 * The most distinct paths, and separately referrers, that are tracked for one site. Further views count only in the
 * total.
 */
const MOST_NAMES = { betweenFlushes: 200, inADay: 2000 };
/**
 * Views are aggregated in batches of this size. That is much cheaper than one at a time, because the code drops out of
 * the CPU cache between requests.
 */
const SORTED_AT_ONCE = 128;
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
export interface Tally extends Omit<Loop, 'wake'> {
  /** Counts a page view. It also counts as a visit, unless its referrer is a page on `host`. */
  count(siteId: string, host: string, path: string, headers: IncomingHttpHeaders): void;
  /** Stores the counts. If this rejects, they are kept for the next flush. */
  flush(): Promise<void>;
}

function add(counts: Map<string, Count>, name: string, visits: number): void {
  const known = counts.get(name);
  if (known) {
    known.views++;
    known.visits += visits;
  } else if (counts.size < MOST_NAMES.betweenFlushes && name.length <= MAX_PATH_LENGTH)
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

export function createTally({ db, log }: { db: Db; log: Logger }): Tally {
  const turns = createKeyedQueue();
  const unsorted: View[] = [];
  let fresh = new Map<string, SiteCounts>();
  let unstored: object[] = [];

  function sort(): void {
    for (const { siteId, host, path, referer, agent } of unsorted.splice(0)) {
      if (agent && ROBOT.test(agent)) continue;
      const site = fresh.get(siteId) ?? { total: { views: 0, visits: 0 }, page: new Map(), referrer: new Map() };
      if (site.total.views++ === 0) fresh.set(siteId, site);
      const from = referer && REFERRER.exec(referer)?.[1];
      const visits = from === host ? 0 : 1;
      site.total.visits += visits;
      add(site.page, path, visits);
      if (from && visits) add(site.referrer, from, 1);
    }
  }

  async function store(): Promise<void> {
    if (unstored.length === 0) return;
    const batch = sql`jsonb_populate_recordset(null::visit_counts, ${JSON.stringify(unstored)})`;
    await db.transaction().execute(async (trx) => {
      await sql`insert into visit_counts select * from ${batch}
        where app_id in (select id from apps) order by app_id, kind, name
        on conflict (app_id, day, kind, name) do update
        set views = visit_counts.views + excluded.views, visits = visit_counts.visits + excluded.visits`.execute(trx);
      await sql`delete from visit_counts where (app_id, day, kind, name) in (select app_id, day, kind, name from (
        select *, row_number() over (partition by app_id, day, kind order by views desc, name) as rank from visit_counts
        where (app_id, day) in (select app_id, day from ${batch})) ranked where rank > ${MOST_NAMES.inADay})`.execute(
        trx,
      );
    });
    unstored = [];
  }

  // While the database is unavailable, one batch waits and later views are added to the in-memory counts, so memory
  // stays bounded.
  const flush = (): Promise<void> =>
    turns.run('', async () => {
      await store();
      sort();
      [unstored, fresh] = [rowsOf(fresh), new Map()];
      await store();
    });
  const loop = createLoop('store visit counts', log, () => flush().then(() => new Date(Date.now() + FLUSH_MS)));

  return {
    flush,
    start: loop.start,
    close: () => loop.close().then(flush),
    count(siteId, host, path, { referer, 'user-agent': agent, 'sec-purpose': purpose, 'sec-fetch-dest': destination }) {
      if (purpose || destination === 'empty') return;
      if (unsorted.push({ siteId, host, path, referer, agent }) >= SORTED_AT_ONCE) sort();
    },
  };
}
