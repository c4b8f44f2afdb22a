import { setMaxListeners } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { sql } from 'kysely';
import type pg from 'pg';
import { createKeyedQueue } from '../lib/queue.js';
import type { Database } from './database.js';

const POLL_MS = 100;
/** Among several servers, Postgres ends the session of one that has been silent for this long, which frees its locks. */
export const SILENCE_MS = 10_000;

export interface LockOptions {
  /** Gives up waiting. Once the task runs, stopping it is the task's job. */
  signal?: AbortSignal;
  /** Called once, if the lock is not free. */
  onWait?: () => void;
}

/**
 * Named locks across every server on the database. They are advisory locks, so they die with their holder. They also
 * go if the connection breaks while the holder lives: a task's last write must check that it is still current.
 */
export interface Locks {
  hold<T>(name: string, options: LockOptions, task: () => Promise<T>): Promise<T>;
  /** Runs `task` only if nobody has the lock. Its signal aborts if the lock goes. */
  ifFree(name: string, task: (lost: AbortSignal) => Promise<void>): Promise<void>;
  /** It only looks, and so is in nobody's way. */
  isHeld(name: string): Promise<boolean>;
  /** Runs `task` beside others who share the lock. */
  share<T>(name: string, task: () => Promise<T>): Promise<T>;
  /** Runs `task` while nobody shares the lock, and resolves to whether there was such a moment now. */
  ifUnshared(name: string, task: () => Promise<void>): Promise<boolean>;
  /** Waits for running tasks. */
  close(): Promise<void>;
}

export function createLocks({ database, shared }: { database: Database; shared?: boolean }): Locks {
  // One session holds all of this server's locks. Postgres lets a session take its own lock twice, so holders in this
  // process take turns in a queue first.
  const queue = createKeyedQueue();
  const statements = createKeyedQueue();
  let session: pg.Client | undefined;
  let lost = new AbortController();

  async function connect(): Promise<pg.Client> {
    const client = await database.connect();
    const ending = new AbortController();
    setMaxListeners(0, ending.signal);
    const speak = (): Promise<unknown> => statements.run('', () => client.query('select')).catch(() => {});
    const speaking = shared ? setInterval(speak, SILENCE_MS / 10) : undefined;
    client.once('end', () => {
      clearInterval(speaking);
      session = undefined;
      ending.abort(new Error('the lock was lost'));
    });
    if (shared) await client.query(`set idle_session_timeout = ${SILENCE_MS}`);
    lost = ending;
    return client;
  }

  function call(fn: `pg_${'try_advisory_lock' | 'advisory_unlock'}${'' | '_shared'}`, name: string): Promise<boolean> {
    return statements.run('', async () => {
      session ??= await connect();
      const { rows } = await session.query<{ ok: boolean }>(`select ${fn}(hashtextextended($1, 0)) as ok`, [name]);
      return rows[0]?.ok === true;
    });
  }

  async function thenUnlock<T>(name: string, task: (lost: AbortSignal) => Promise<T>): Promise<T> {
    try {
      return await task(lost.signal);
    } finally {
      // Unlocking fails only when the session has gone, and the lock with it.
      await call('pg_advisory_unlock', name).catch(() => {});
    }
  }

  return {
    hold(name, { signal, onWait }, task) {
      let told = queue.busy(name);
      if (told) onWait?.();
      return queue.run(name, async () => {
        signal?.throwIfAborted();
        while (!(await call('pg_try_advisory_lock', name))) {
          if (!told) onWait?.();
          told = true;
          await sleep(POLL_MS, undefined, { signal });
        }
        return thenUnlock(name, task);
      });
    },
    async ifFree(name, task) {
      if (queue.busy(name)) return;
      await queue.run(name, async () => {
        if (await call('pg_try_advisory_lock', name)) await thenUnlock(name, task);
      });
    },
    async isHeld(name) {
      const { rows } = await sql`select from pg_locks where locktype = 'advisory' and granted
        and database = (select oid from pg_database where datname = current_database())
        and (classid::bigint << 32 | objid::bigint) = hashtextextended(${name}, 0)`.execute(database.db);
      return rows.length > 0;
    },
    async share(name, task) {
      while (!(await call('pg_try_advisory_lock_shared', name))) await sleep(POLL_MS / 10);
      return task().finally(() => call('pg_advisory_unlock_shared', name).catch(() => {}));
    },
    // In a session of its own, or this server's shares would not count against it.
    ifUnshared: (name, task) =>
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
