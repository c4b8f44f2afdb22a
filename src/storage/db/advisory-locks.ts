import { setMaxListeners } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { sql } from 'kysely';
import type pg from 'pg';
import { createKeyedQueue } from '../../lib/async/concurrency.js';
import type { Database } from './database.js';

const POLL_MS = 100;
/**
 * When several servers share the database, Postgres closes a server's lock connection once it has been idle for this
 * long. That releases the locks of a server that has frozen or lost its network.
 */
export const LOCK_SESSION_TIMEOUT_MS = 10_000;

export interface LockOptions {
  /** Aborts the wait for the lock. Once the task is running, the task must handle cancellation itself. */
  signal?: AbortSignal;
  /** Called once, if the lock is not free. */
  onWait?: () => void;
}

/**
 * Named locks that apply across every server that uses the database. They are Postgres advisory locks, so they are
 * released when their holder dies. A broken connection also releases them while the task is still running, so a task's
 * final write must check that no other task has changed the data since.
 */
export interface Locks {
  /** Waits for the lock, and runs `task` while holding it. */
  withLock<T>(name: string, options: LockOptions, task: () => Promise<T>): Promise<T>;
  /** Runs `task` only if the lock is free. The task's signal aborts if the lock is lost. */
  tryWithLock(name: string, task: (lost: AbortSignal) => Promise<void>): Promise<void>;
  /** Whether anyone holds the lock. This does not take the lock, so it never blocks anyone. */
  isHeld(name: string): Promise<boolean>;
  /** Runs `task` while holding the lock in shared mode, alongside any other shared holders. */
  withSharedLock<T>(name: string, task: () => Promise<T>): Promise<T>;
  /**
   * Runs `task` with the lock held exclusively, but only if it has no shared holders right now. Resolves to whether the
   * task ran.
   */
  tryWithExclusiveLock(name: string, task: () => Promise<void>): Promise<boolean>;
  /** Waits for running tasks, then closes the session. */
  close(): Promise<void>;
}

/** Creates the locks. Set `shared` when several servers use the database. */
export function createLocks({ database, shared }: { database: Database; shared?: boolean }): Locks {
  // One database session holds all of this server's locks. Postgres lets a session take the same lock twice, so it
  // would not stop two tasks in this process from running together. This queue does that instead.
  const queue = createKeyedQueue();
  const statements = createKeyedQueue();
  let session: pg.Client | undefined;
  let lost = new AbortController();

  async function connect(): Promise<pg.Client> {
    const client = await database.connect();
    const sessionEnded = new AbortController();
    setMaxListeners(0, sessionEnded.signal);
    const keepAlive = (): Promise<unknown> => statements.run('', () => client.query('select')).catch(() => {});
    const keepAliveTimer = shared ? setInterval(keepAlive, LOCK_SESSION_TIMEOUT_MS / 10) : undefined;
    client.once('end', () => {
      clearInterval(keepAliveTimer);
      session = undefined;
      sessionEnded.abort(new Error('the lock was lost'));
    });
    if (shared) await client.query(`set idle_session_timeout = ${LOCK_SESSION_TIMEOUT_MS}`);
    lost = sessionEnded;
    return client;
  }

  function callLockFunction(
    fn: `pg_${'try_advisory_lock' | 'advisory_unlock'}${'' | '_shared'}`,
    name: string,
  ): Promise<boolean> {
    return statements.run('', async () => {
      session ??= await connect();
      const { rows } = await session.query<{ ok: boolean }>(`select ${fn}(hashtextextended($1, 0)) as ok`, [name]);
      return rows[0]?.ok === true;
    });
  }

  async function runThenUnlock<T>(name: string, task: (lost: AbortSignal) => Promise<T>): Promise<T> {
    try {
      return await task(lost.signal);
    } finally {
      // Unlocking fails only if the session has ended, which has already released the lock.
      await callLockFunction('pg_advisory_unlock', name).catch(() => {});
    }
  }

  return {
    withLock(name, { signal, onWait }, task) {
      let notified = queue.busy(name);
      if (notified) onWait?.();
      return queue.run(name, async () => {
        signal?.throwIfAborted();
        while (!(await callLockFunction('pg_try_advisory_lock', name))) {
          if (!notified) onWait?.();
          notified = true;
          await sleep(POLL_MS, undefined, { signal });
        }
        return runThenUnlock(name, task);
      });
    },
    async tryWithLock(name, task) {
      if (queue.busy(name)) return;
      await queue.run(name, async () => {
        if (await callLockFunction('pg_try_advisory_lock', name)) await runThenUnlock(name, task);
      });
    },
    async isHeld(name) {
      const { rows } = await sql`select from pg_locks where locktype = 'advisory' and granted
        and database = (select oid from pg_database where datname = current_database())
        and (classid::bigint << 32 | objid::bigint) = hashtextextended(${name}, 0)`.execute(database.db);
      return rows.length > 0;
    },
    async withSharedLock(name, task) {
      while (!(await callLockFunction('pg_try_advisory_lock_shared', name))) await sleep(POLL_MS / 10);
      return task().finally(() => callLockFunction('pg_advisory_unlock_shared', name).catch(() => {}));
    },
    // This uses a separate session, because shared locks held by the same session would not conflict with it.
    tryWithExclusiveLock: (name, task) =>
      database.db.transaction().execute(async (trx) => {
        const { rows } = await sql<{
          ok: boolean;
        }>`select pg_try_advisory_xact_lock(hashtextextended(${name}, 0)) as ok`.execute(trx);
        if (rows[0]?.ok) await task();
        return rows[0]?.ok === true;
      }),
    async close() {
      await queue.idle();
      await session?.end();
    },
  };
}
