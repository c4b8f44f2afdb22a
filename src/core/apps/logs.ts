import type { Insertable } from 'kysely';
import type { Logger } from 'pino';
import type { Limits } from '../../config/limits.js';
import { createKeyedQueue } from '../../lib/async/concurrency.js';
import { errorCode } from '../../lib/errors.js';
import { printable } from '../../lib/text/strings.js';
import type { ChangeFeed } from '../../storage/db/change-feed.js';
import type { Db, Tables } from '../../storage/db/schema.js';

const MAX_LINE_LENGTH = 2000;
const FLUSH_MS = 100;
const ROWS_PER_INSERT = 1000;
/** The most lines that one writer buffers. Further lines are dropped while the database is slow or down. */
const MAX_BUFFERED_LINES = 30_000;
/** The Postgres error that an insert gets when the app has been removed. */
const FOREIGN_KEY_VIOLATION = '23503';

type LogStream = Tables['logs']['stream'];

export interface LogLine {
  at: string;
  source: string;
  release: number | null;
  line: string;
}

/** Buffers log lines and stores them shortly afterwards. Neither method ever fails. */
export interface LogWriter {
  write(source: string, line: string, stream?: LogStream): void;
  flush(): Promise<void>;
}

export interface LogQuery {
  appId: string;
  /** The number of past lines to return. */
  count: number;
  /**
   * A release number. If set, only the log of that release's deploy is selected, including its build output. If unset,
   * everything except build output is selected.
   */
  build?: number;
}

/** Stores and reads the output of an app's deploys and processes. */
export interface AppLogs {
  writer(appId: string, release: number, stream: LogStream): LogWriter;
  /** Returns the most recent lines, oldest first. */
  tail(query: LogQuery): Promise<LogLine[]>;
  /**
   * Yields the most recent lines, then each new line as it is stored. Ends when `signal` aborts, the app is removed or,
   * if `query.build` is set, that deploy has finished.
   */
  follow(query: LogQuery, signal: AbortSignal): AsyncGenerator<LogLine>;
}

export function createAppLogs({
  db,
  changes,
  limits,
  log,
}: {
  db: Db;
  changes: ChangeFeed;
  limits: Limits;
  log: Logger;
}): AppLogs {
  // An app's writes run one at a time, so that rows commit in id order. `follow` reads only ids above the last one it
  // saw, so it would miss a lower id that committed late.
  const writeQueue = createKeyedQueue();
  const newestFirst = (appId: string) => db.selectFrom('logs').where('app_id', '=', appId).orderBy('id', 'desc');

  async function read({ appId, count, build }: LogQuery, after = '0'): Promise<{ id: string; entry: LogLine }[]> {
    const all = newestFirst(appId).selectAll().where('id', '>', after).limit(count);
    const filtered = build
      ? all.where('release', '=', build).where('stream', '<>', 'run')
      : all.where('stream', '<>', 'build');
    return (await filtered.execute())
      .reverse()
      .map(({ id, at, source, release, line }) => ({ id, entry: { at: at.toISOString(), source, release, line } }));
  }

  async function store(appId: string, rows: Insertable<Tables['logs']>[]): Promise<void> {
    for (let from = 0; from < rows.length; from += ROWS_PER_INSERT)
      await db
        .insertInto('logs')
        .values(rows.slice(from, from + ROWS_PER_INSERT))
        .execute();
    if (!rows.some(({ stream }) => stream === 'run')) return;
    const newestExcessRow = newestFirst(appId)
      .where('stream', '=', 'run')
      .select('id')
      .offset(limits.logLines)
      .limit(1);
    await db
      .deleteFrom('logs')
      .where('app_id', '=', appId)
      .where('stream', '=', 'run')
      .where('id', '<=', newestExcessRow)
      .execute();
  }

  function writer(appId: string, release: number, defaultStream: LogStream): LogWriter {
    const rows: Insertable<Tables['logs']>[] = [];
    let timer: NodeJS.Timeout | undefined;
    function flush(): Promise<void> {
      clearTimeout(timer);
      return writeQueue.run(appId, async () => {
        timer = undefined;
        await store(appId, rows.splice(0)).catch((error: unknown) => {
          if (errorCode(error) !== FOREIGN_KEY_VIOLATION)
            log.warn({ appId, reason: errorCode(error) }, "could not keep an app's log");
        });
      });
    }
    return {
      flush,
      write(source, line, stream = defaultStream) {
        if (rows.length >= MAX_BUFFERED_LINES) return;
        rows.push({
          app_id: appId,
          release,
          stream,
          source,
          at: new Date(),
          line: printable(line.slice(0, MAX_LINE_LENGTH)),
        });
        timer ??= setTimeout(flush, FLUSH_MS);
      },
    };
  }

  async function expectsMoreLines({ appId, build }: LogQuery): Promise<boolean> {
    const found = build
      ? db
          .selectFrom('releases')
          .select('number')
          .where('app_id', '=', appId)
          .where('number', '=', build)
          .where('state', '=', 'deploying')
          .executeTakeFirst()
      : db.selectFrom('apps').select('id').where('id', '=', appId).executeTakeFirst();
    return (await found) !== undefined;
  }

  return {
    writer,
    tail: async (query) => (await read(query)).map(({ entry }) => entry),
    async *follow(query, signal) {
      let wake = (): void => {};
      const onChange = (id: string | undefined): void => {
        if (id === undefined || id === query.appId) wake();
      };
      const subscriptions = [changes.subscribe('logs', onChange), changes.subscribe('app', onChange)];
      signal.addEventListener('abort', () => wake(), { once: true });
      try {
        let last: string | undefined;
        for (let { count } = query; !signal.aborted; count = MAX_BUFFERED_LINES) {
          const changed = new Promise<void>((resolve) => {
            wake = resolve;
          });
          const more = await expectsMoreLines(query);
          // A deploy writes its last lines just after it records its outcome, so wait for them.
          if (!more && query.build) await new Promise((resolve) => setTimeout(resolve, 3 * FLUSH_MS));
          for (const { id, entry } of await read({ ...query, count }, last)) {
            last = id;
            yield entry;
          }
          if (!more) return;
          await changed;
        }
      } finally {
        for (const unsubscribe of subscriptions) unsubscribe();
      }
    },
  };
}
