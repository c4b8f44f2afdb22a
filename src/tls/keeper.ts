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
/** Leaves room for others beside an account whose hosts are slow to answer. */
const AT_ONCE_FOR_AN_ACCOUNT = 6;
const LOOK_AHEAD = sql`interval '2 minutes'`;
const PAUSE_MS = 2000;
const LOOK_MS = 100;
const TIDY_MS = 3_600_000;

/** Sees that every name in use has a certificate, and that no other name is ever ordered one. */
export interface Keeper extends Pick<Loop, 'start' | 'close'> {
  /** Resolves once no server is at work on a certificate, and this one has the result, or else after `ms`. */
  whileUnderWay(name: string, ms: number): Promise<unknown>;
}

interface Options {
  db: Db;
  changes: Changes;
  locks: Locks;
  plan: Plan;
  renew: Renewer;
  /** Set among several servers. */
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

  /** A name that has gone keeps its certificate and its back-off for as long as they last, in case it comes back. */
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
        // Before the lock goes, since the others take that to mean that they have the result.
        await changes.settle('certificate', wanted.name);
      });
    } catch (error) {
      if (!signal.aborted) log.warn({ err: error, name: wanted.name }, 'could not see to a certificate');
    }
    // Another server has it, or the database is away. Either way it is still due.
    if (!worked) await sleep(PAUSE_MS, undefined, { signal }).catch(() => {});
  }

  /** However many visitors wait for a name, it is one question at a time. */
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
