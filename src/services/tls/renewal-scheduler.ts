import { setMaxListeners } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { sql } from 'kysely';
import type { Logger } from 'pino';
import { type BackgroundLoop, createBackgroundLoop } from '../../lib/async/background-loop.js';
import type { Locks } from '../../storage/db/advisory-locks.js';
import type { ChangeFeed } from '../../storage/db/change-feed.js';
import type { Db } from '../../storage/db/schema.js';
import type { CertificatePlan } from './certificate-plan.js';
import type { NeededCertificate, Renewer } from './renewer.js';

const MAX_CONCURRENT = 12;
/**
 * The most orders in progress for one account. It stops an account whose hosts are slow to validate from blocking
 * everyone else.
 */
const MAX_CONCURRENT_PER_ACCOUNT = 6;
const LOOK_AHEAD = sql`interval '2 minutes'`;
const PAUSE_MS = 2000;
const LOCK_POLL_MS = 100;
const PRUNE_INTERVAL_MS = 3_600_000;

/** Schedules orders and renewals, so that every name in use has a certificate. No other name is ever ordered. */
export interface RenewalScheduler extends Pick<BackgroundLoop, 'start' | 'close'> {
  /** Resolves once no server is working on the certificate and this server has the result, or after `ms`. */
  waitForOrder(name: string, ms: number): Promise<unknown>;
}

interface Options {
  db: Db;
  changes: ChangeFeed;
  locks: Locks;
  plan: CertificatePlan;
  renew: Renewer;
  /** Set only if this server is part of a cluster. */
  peer: object | undefined;
  log: Logger;
}

const lockName = (name: string): string => `certificate ${name}`;

export function createRenewalScheduler({ db, changes, locks, plan, renew, peer, log }: Options): RenewalScheduler {
  const inProgress = new Map<string, { owner: string | null; done: Promise<void> }>();
  const lockWaits = new Map<string, Promise<void>>();
  let lastPrunedAt = 0;

  async function upcoming(): Promise<(NeededCertificate & { due: Date })[]> {
    const { rows } = await sql<NeededCertificate & { due: Date }>`
      select * from (
        select wanted.name, wanted.owner_id, least(check_at, greatest(coalesce(renew_at, 'epoch'), retry_at)) as due
        from ${plan.neededQuery()} as wanted
        left join certificates on certificates.name = wanted.name and directory = ${plan.directory}
      ) as each where due < now() + ${LOOK_AHEAD} order by due, owner_id nulls first`.execute(db);
    return rows.filter(({ name }) => plan.sourceOf(name) === 'acme');
  }

  /**
   * Deletes old, unused certificates. When a name is removed, its row stays until a week after both the certificate and
   * any retry delay have expired, in case the name is added again.
   */
  async function prune(): Promise<void> {
    lastPrunedAt = Date.now();
    await sql`
      delete from certificates where greatest(expires_at, retry_at) < now() - interval '7 days'
      and (directory <> ${plan.directory} or name not in (select name from ${plan.neededQuery()} as wanted))`.execute(
      db,
    );
  }

  async function renewUnderLock(needed: NeededCertificate, signal: AbortSignal): Promise<void> {
    let worked = false;
    try {
      await locks.tryWithLock(lockName(needed.name), async (lost) => {
        await renew(needed, AbortSignal.any([signal, lost]));
        worked = true;
        // Announce the change before releasing the lock. Other servers wait for the lock to be free, and then expect
        // the new certificate to be in their cache.
        await changes.propagate('certificate', needed.name);
      });
    } catch (error) {
      if (!signal.aborted) log.warn({ err: error, name: needed.name }, 'could not order or renew a certificate');
    }
    // If nothing was done, another server holds the lock or the database is down. The certificate is still due, so
    // pause to avoid a busy loop.
    if (!worked) await sleep(PAUSE_MS, undefined, { signal }).catch(() => {});
  }

  /** Polls until a certificate's lock is free. All visitors who wait for the same name share one poll. */
  function waitForLock(name: string, ms: number): Promise<void> {
    async function watch(): Promise<void> {
      const until = performance.now() + ms;
      while (
        performance.now() < until &&
        changes.isCurrent() &&
        (await locks.isHeld(lockName(name)).catch(() => false))
      )
        await sleep(LOCK_POLL_MS, undefined, { ref: false });
    }
    const watching = lockWaits.get(name) ?? watch().finally(() => lockWaits.delete(name));
    lockWaits.set(name, watching);
    return watching;
  }

  const loop = createBackgroundLoop('look for certificates to order', log, async (signal) => {
    setMaxListeners(0, signal);
    if (Date.now() - lastPrunedAt > PRUNE_INTERVAL_MS) await prune();
    for (const needed of await upcoming()) {
      const { name, owner_id: owner, due } = needed;
      if (due.getTime() > Date.now()) return due;
      if (inProgress.size >= MAX_CONCURRENT || signal.aborted) break;
      const ownerJobs = [...inProgress.values()].filter((each) => each.owner === owner);
      if (inProgress.has(name) || ownerJobs.length >= MAX_CONCURRENT_PER_ACCOUNT) continue;
      const done = renewUnderLock(needed, signal).finally(() => {
        inProgress.delete(name);
        loop.wake();
      });
      inProgress.set(name, { owner, done });
    }
    return undefined;
  });
  for (const topic of ['app', 'machine', 'domain', 'certificate'] as const) changes.subscribe(topic, loop.wake);

  return {
    start: loop.start,
    async waitForOrder(name, ms) {
      const own = inProgress.get(name)?.done;
      if (own || peer)
        await Promise.race([
          Promise.resolve(own).then(() => peer && waitForLock(name, ms)),
          sleep(ms, undefined, { ref: false }),
        ]);
    },
    async close() {
      await loop.close();
      await Promise.all([...inProgress.values()].map(({ done }) => done));
    },
  };
}
