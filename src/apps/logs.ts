import type { Changes } from '../db/changes.js';
import type { Db } from '../db/schema.js';
import type { Limits } from '../lib/limits.js';
import { printable } from '../lib/text.js';

const MAX_LINE_LENGTH = 2000;

export interface LogLine {
  at: string;
  source: string;
  release: number | null;
  line: string;
}

/** What happened to an app, kept so that a pusher who lost the connection can read the outcome. */
export interface Logs {
  append(appId: string, from: { source: string; release: number }, lines: string[]): Promise<void>;
  /** The last `count` lines, oldest first. */
  tail(appId: string, count: number): Promise<LogLine[]>;
  /** The tail, then each new line until `signal` aborts or the app is removed. */
  follow(appId: string, count: number, signal: AbortSignal): AsyncGenerator<LogLine>;
}

export function createLogs({ db, changes, limits }: { db: Db; changes: Changes; limits: Limits }): Logs {
  const newestFirst = (appId: string) => db.selectFrom('logs').where('app_id', '=', appId).orderBy('id', 'desc');

  async function read(appId: string, count: number, after = '0'): Promise<{ id: string; entry: LogLine }[]> {
    const rows = await newestFirst(appId).selectAll().where('id', '>', after).limit(count).execute();
    return rows
      .reverse()
      .map(({ id, at, source, release, line }) => ({ id, entry: { at: at.toISOString(), source, release, line } }));
  }

  return {
    async append(appId, from, lines) {
      if (lines.length === 0) return;
      const rows = lines.map((line) => ({ app_id: appId, ...from, line: printable(line.slice(0, MAX_LINE_LENGTH)) }));
      await db.insertInto('logs').values(rows).execute();
      const firstSurplus = newestFirst(appId).select('id').offset(limits.logLines).limit(1);
      await db.deleteFrom('logs').where('app_id', '=', appId).where('id', '<=', firstSurplus).execute();
    },
    tail: async (appId, count) => (await read(appId, count)).map(({ entry }) => entry),
    async *follow(appId, count, signal) {
      let wake = (): void => {};
      const onChange = (id: string | undefined): void => {
        if (id === undefined || id === appId) wake();
      };
      const subscriptions = [changes.subscribe('logs', onChange), changes.subscribe('app', onChange)];
      signal.addEventListener('abort', () => wake(), { once: true });
      try {
        let last: string | undefined;
        for (let most = count; !signal.aborted; most = limits.logLines) {
          const changed = new Promise<void>((resolve) => {
            wake = resolve;
          });
          if (!(await db.selectFrom('apps').select('id').where('id', '=', appId).executeTakeFirst())) return;
          for (const { id, entry } of await read(appId, most, last)) {
            last = id;
            yield entry;
          }
          await changed;
        }
      } finally {
        for (const unsubscribe of subscriptions) unsubscribe();
      }
    },
  };
}
