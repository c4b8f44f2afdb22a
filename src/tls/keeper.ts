import { setMaxListeners } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { sql } from 'kysely';
import type { Logger } from 'pino';
import type { Changes } from '../db/changes.js';
import type { Locks } from '../db/locks.js';
import type { Db } from '../db/schema.js';
import { createLoop, type Loop } from '../lib/loop.js';
import type { Plan } from './plan.js';
import type { Renewer, Wanted } from './renewer.js';

const AT_ONCE = 12;
/** Stops one account whose hosts are slow to validate from blocking everyone else. */
const AT_ONCE_FOR_AN_ACCOUNT = 6;
const LOOK_AHEAD = sql`interval '2 minutes'`;
const PAUSE_MS = 2000;
const LOOK_MS = 100;
const TIDY_MS = 3_600_000;

/** Schedules orders and renewals, so that every name in use has a certificate. No other name is ever ordered. */
export interface Keeper extends Pick<Loop, 'start' | 'close'> {
  /** Resolves once no server is working on the certificate and this server has the result, or after `ms`. */
  whileUnderWay(name: string, ms: number): Promise<unknown>;
}

interface Options {
  db: Db;
  changes: Changes;
  locks: Locks;
  plan: Plan;
  renew: Renewer;
  /** Set only if this server is part of a cluster. */
  place: object | undefined;
  log: Logger;
}

const lockOf = (name: string): string => `certificate ${name}`;

export function createKeeper({ db, changes, locks, plan, renew, place, log }: Options): Keeper {
  const working = new Map<string, { owner: string | null; done: Promise<void> }>();
  const watched = new Map<string, Promise<void>>();
  let tidied = 0;

  async function upcoming(): Promise<(Wanted & { due: Date })[]> {
    const { rows } = await sql<Wanted & { due: Date }>`
      select * from (
        select wanted.name, wanted.owner_id, least(check_at, greatest(coalesce(renew_at, 'epoch'), retry_at)) as due
        from ${plan.wanted()} as wanted
        left join certificates on certificates.name = wanted.name and directory = ${plan.directory}
      ) as each where due < now() + ${LOOK_AHEAD} order by due, owner_id nulls first`.execute(db);
    return rows.filter(({ name }) => plan.sourceOf(name) === 'acme');
  }

  /**
   * Deletes old, unused certificates. A removed name keeps its certificate and back-off until a week after they expire,
   * in case it comes back.
   */
  async function tidy(): Promise<void> {
    tidied = Date.now();
    await sql`
      delete from certificates where greatest(expires_at, retry_at) < now() - interval '7 days'
      and (directory <> ${plan.directory} or name not in (select name from ${plan.wanted()} as wanted))`.execute(db);
  }

  async function work(wanted: Wanted, signal: AbortSignal): Promise<void> {
    let worked = false;
    try {
      await locks.ifFree(lockOf(wanted.name), async (lost) => {
        await renew(wanted, AbortSignal.any([signal, lost]));
        worked = true;
        // Announce the change before releasing the lock, because other servers take a free lock to mean that they have
        // the result.
        await changes.settle('certificate', wanted.name);
      });
    } catch (error) {
      if (!signal.aborted) log.warn({ err: error, name: wanted.name }, 'could not order or renew a certificate');
    }
    // Another server holds the lock, or the database is down. The certificate is still due, so pause to avoid a busy
    // loop.
    if (!worked) await sleep(PAUSE_MS, undefined, { signal }).catch(() => {});
  }

  /** Polls until a certificate's lock is free. All visitors who wait for the same name share one poll. */
  function whileLocked(name: string, ms: number): Promise<void> {
    async function watch(): Promise<void> {
      const until = performance.now() + ms;
      while (performance.now() < until && changes.isCurrent() && (await locks.isHeld(lockOf(name)).catch(() => false)))
        await sleep(LOOK_MS, undefined, { ref: false });
    }
    const watching = watched.get(name) ?? watch().finally(() => watched.delete(name));
    watched.set(name, watching);
    return watching;
  }

  const loop = createLoop('look for certificates to order', log, async (signal) => {
    setMaxListeners(0, signal);
    if (Date.now() - tidied > TIDY_MS) await tidy();
    for (const wanted of await upcoming()) {
      const { name, owner_id: owner, due } = wanted;
      if (due.getTime() > Date.now()) return due;
      if (working.size >= AT_ONCE || signal.aborted) break;
      const theirs = [...working.values()].filter((each) => each.owner === owner);
      if (working.has(name) || theirs.length >= AT_ONCE_FOR_AN_ACCOUNT) continue;
      const done = work(wanted, signal).finally(() => {
        working.delete(name);
        loop.wake();
      });
      working.set(name, { owner, done });
    }
    return undefined;
  });
  for (const topic of ['app', 'machine', 'domain', 'certificate'] as const) changes.subscribe(topic, loop.wake);

  return {
    start: loop.start,
    async whileUnderWay(name, ms) {
      const own = working.get(name)?.done;
      if (own || place)
        await Promise.race([
          Promise.resolve(own).then(() => place && whileLocked(name, ms)),
          sleep(ms, undefined, { ref: false }),
        ]);
    },
    async close() {
      await loop.close();
      await Promise.all([...working.values()].map(({ done }) => done));
    },
  };
}
