import { sql } from 'kysely';
import type { Limits } from '../../config/limits.js';
import { createKeyedQueue } from '../../lib/async/concurrency.js';
import { BerthError, UsageError } from '../../lib/errors.js';
import { newId } from '../../lib/secrets.js';
import { printable, quoted } from '../../lib/text/strings.js';
import { formatBytes, formatCount } from '../../lib/text/units.js';
import type { Db } from '../../storage/db/schema.js';

const MAX_KEY_BYTES = 256;
/** The nesting limit for a value. Much deeper nesting would overflow the stack of a client's JSON parser. */
const MAX_DEPTH = 64;
/** A page of a list ends early once its values total this many bytes. */
const PAGE_BYTES = 1e6;

export interface KvEntry {
  key: string;
  /** JSON, as it was sent. */
  json: string;
  version: string;
  updatedAt: string;
}

export interface KvQuery {
  prefix: string;
  /** The last key of the previous page. */
  after: string | undefined;
  reverse: boolean;
  limit: number;
}

/** Decides whether a write may proceed, given the key's current version. */
export type KvPrecondition = (version: string | undefined) => boolean;

/**
 * A key-value store of small JSON values for each site. Writes to one site run one at a time, so preconditions and the
 * quota are exact.
 */
export interface KvStore {
  get(appId: string, key: string): Promise<KvEntry>;
  /** Lists entries in the byte order of their keys. */
  list(appId: string, query: KvQuery): Promise<{ entries: KvEntry[]; more: boolean }>;
  put(appId: string, key: string, json: string, condition?: KvPrecondition): Promise<KvEntry & { created: boolean }>;
  remove(appId: string, key: string, condition?: KvPrecondition): Promise<void>;
  /** Deletes the keys with a prefix. Resolves to the number deleted. */
  clear(appId: string, prefix: string): Promise<number>;
  totals(appId: string): Promise<{ keys: number; bytes: number }>;
}

interface Row {
  key: string;
  value: string;
  version: string;
  updated_at: Date;
}

function checkKey(key: string, minBytes = 1): string {
  const bytes = Buffer.byteLength(key);
  if (bytes >= minBytes && bytes <= MAX_KEY_BYTES && printable(key) === key) return key;
  const fix = `Use 1 to ${MAX_KEY_BYTES} bytes, with no control characters.`;
  throw new UsageError({ message: `${quoted(key)} cannot be a key.`, fix });
}

function exceedsDepth(value: unknown, maxDepth: number): boolean {
  if (typeof value !== 'object' || value === null) return false;
  return maxDepth === 0 || Object.values(value).some((each) => exceedsDepth(each, maxDepth - 1));
}

function checkJson(json: string): void {
  let value: unknown;
  try {
    value = JSON.parse(json);
  } catch {
    throw new UsageError({
      message: 'The value is not JSON.',
      fix: 'Send what JSON.stringify writes. Text needs its quotes, as in "hello".',
    });
  }
  if (exceedsDepth(value, MAX_DEPTH))
    throw new UsageError({ message: `A value can nest at most ${MAX_DEPTH} deep.`, fix: 'Flatten it.' });
}

export function valueTooLargeError({ kvValue }: Limits): BerthError {
  const message = `A value can have at most ${formatBytes(kvValue)}.`;
  return new BerthError({ code: 'too_large', message, fix: 'Split it across several keys.' });
}

function noSuchKeyError(key: string): BerthError {
  return new BerthError({ code: 'not_found', message: `There is no key ${quoted(key)}.`, fix: 'Check its spelling.' });
}

const sizeOf = (key: string, json: string | undefined): number =>
  json === undefined ? 0 : Buffer.byteLength(key + json);

function entryOf({ key, value: json, version, updated_at }: Row): KvEntry {
  return { key, json, version, updatedAt: updated_at.toISOString() };
}

export function createKvStore({ db, limits }: { db: Db; limits: Limits }): KvStore {
  // Writes wait in this in-memory queue. If they waited on the database's row lock, each would hold a connection, and
  // one busy site could use them all.
  const writeQueue = createKeyedQueue();
  const selectRow = (from: Db, appId: string, key: string) =>
    from.selectFrom('kv').selectAll().where('app_id', '=', appId).where('key', '=', checkKey(key));

  /** Adds to a site's totals, and locks them until the transaction ends. */
  function addToTotals(trx: Db, appId: string, keys: number, bytes: number): Promise<{ keys: number; bytes: string }> {
    const sums = { keys: sql<number>`kv_totals.keys + ${keys}`, bytes: sql<string>`kv_totals.bytes + ${bytes}` };
    return trx
      .insertInto('kv_totals')
      .values({ app_id: appId })
      .onConflict((conflict) => conflict.column('app_id').doUpdateSet(sums))
      .returning(['keys', 'bytes'])
      .executeTakeFirstOrThrow();
  }

  function runWrite<T>(appId: string, work: (trx: Db) => Promise<T>): Promise<T> {
    return writeQueue.run(appId, () =>
      db.transaction().execute((trx) => addToTotals(trx, appId, 0, 0).then(() => work(trx))),
    );
  }

  /**
   * Checks a write's precondition and quota, and updates the site's totals. A write without `json` is a removal.
   * Resolves to whether the key existed.
   */
  async function prepareWrite(
    trx: Db,
    appId: string,
    { key, json }: { key: string; json?: string },
    condition?: KvPrecondition,
  ): Promise<boolean> {
    const before = await selectRow(trx, appId, key).executeTakeFirst();
    if (condition && !condition(before?.version)) {
      const message = `${quoted(key)} ${before ? 'exists, but not with the version you expected' : 'does not exist'}, so nothing was changed.`;
      const data = { version: before?.version ?? null };
      throw new BerthError({ code: 'changed', message, fix: 'Read it again, and redo your change.', data });
    }
    const growth = sizeOf(key, json) - sizeOf(key, before?.value);
    const newKeys = Number(json !== undefined) - Number(before !== undefined);
    const { keys, bytes } = await addToTotals(trx, appId, newKeys, growth);
    if ((newKeys > 0 && keys > limits.kvKeys) || (growth > 0 && Number(bytes) > limits.kvBytes)) {
      const message = `A site's store can have ${formatCount(limits.kvKeys, 'key')}, of ${formatBytes(limits.kvBytes)} together.`;
      throw new BerthError({ code: 'quota', message, fix: 'Remove some keys first.' });
    }
    return before !== undefined;
  }

  return {
    get: async (appId, key) =>
      entryOf(await selectRow(db, appId, key).executeTakeFirstOrThrow(() => noSuchKeyError(key))),
    async list(appId, { prefix, after, reverse, limit }) {
      const order = reverse ? sql`key desc` : sql`key`;
      const afterCursor = after === undefined ? sql`true` : sql`key ${reverse ? sql`<` : sql`>`} ${checkKey(after)}`;
      // Read slightly more than fits, to find out whether there is another page.
      const { rows } = await sql<Row & { fits: boolean }>`
        select key, value, version, updated_at, earlier < ${PAGE_BYTES} as fits from (
          select *, sum(octet_length(value)) over (order by ${order}) - octet_length(value) as earlier from kv
          where app_id = ${appId} and starts_with(key, ${checkKey(prefix, 0)}) and ${afterCursor}
          order by ${order} limit ${limit + 1}
        ) page where earlier < ${2 * PAGE_BYTES + limits.kvValue} order by ${order}`.execute(db);
      const entries = rows.filter(({ fits }, at) => fits && at < limit).map(entryOf);
      return { entries, more: rows.length > entries.length };
    },
    async put(appId, key, json, condition) {
      if (Buffer.byteLength(json) > limits.kvValue) throw valueTooLargeError(limits);
      checkJson(json);
      return runWrite(appId, async (trx) => {
        const created = !(await prepareWrite(trx, appId, { key, json }, condition));
        const row = { app_id: appId, key, value: json, version: newId(), updated_at: new Date() };
        await trx
          .insertInto('kv')
          .values(row)
          .onConflict((conflict) => conflict.columns(['app_id', 'key']).doUpdateSet(row))
          .execute();
        return { ...entryOf(row), created };
      });
    },
    remove: (appId, key, condition) =>
      runWrite(appId, async (trx) => {
        if (!(await prepareWrite(trx, appId, { key }, condition))) throw noSuchKeyError(key);
        await trx.deleteFrom('kv').where('app_id', '=', appId).where('key', '=', key).execute();
      }),
    clear: (appId, prefix) =>
      runWrite(appId, async (trx) => {
        const deleted = await trx
          .deleteFrom('kv')
          .where('app_id', '=', appId)
          .where(sql<boolean>`starts_with(key, ${checkKey(prefix, 0)})`)
          .returning(sql<number>`octet_length(key) + octet_length(value)`.as('bytes'))
          .execute();
        await addToTotals(trx, appId, -deleted.length, -deleted.reduce((sum, { bytes }) => sum + bytes, 0));
        return deleted.length;
      }),
    async totals(appId) {
      const row = await db.selectFrom('kv_totals').selectAll().where('app_id', '=', appId).executeTakeFirst();
      return { keys: row?.keys ?? 0, bytes: Number(row?.bytes ?? 0) };
    },
  };
}
