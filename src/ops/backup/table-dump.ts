/**
 * Dumps and loads the database's rows in the text format of Postgres's COPY. A backup has no schema, because a restore
 * creates that by running the migrations. The rows can therefore be loaded into any Postgres version.
 */
import { pipeline } from 'node:stream/promises';
import { sql } from 'kysely';
import type pg from 'pg';
import { from as copyFrom, to as copyTo } from 'pg-copy-streams';
import type { Db } from '../../storage/db/schema.js';
import { type BackupMember, damagedBackupError } from './archive-format.js';

/**
 * An SQL condition that selects Berth's own tables. A hosted Postgres may come with extensions that have tables too.
 */
const IS_BERTH_TABLE = `relnamespace = current_schema()::regnamespace and relkind = 'r' and relname not like 'kysely%'
  and not exists (select from pg_depend where classid = 'pg_class'::regclass and objid = pg_class.oid and deptype = 'e')`;

async function tableNames(client: pg.Client): Promise<string[]> {
  const { rows } = await client.query<{ name: string }>(
    `select relname as name from pg_class where ${IS_BERTH_TABLE} order by 1`,
  );
  return rows.map(({ name }) => name);
}

/** Yields each table as a backup member. Call this inside a transaction that reads a single snapshot. */
export async function* dumpTables(client: pg.Client): AsyncGenerator<BackupMember> {
  await client.query("set local datestyle = 'ISO'; set local intervalstyle = 'postgres'");
  for (const name of await tableNames(client))
    yield { name: `tables/${name}`, chunks: client.query(copyTo(`copy ${client.escapeIdentifier(name)} to stdout`)) };
}

/**
 * Whether a backup can be restored into the database. It must have no tables, or only the empty ones that a failed
 * restore left. `migration` is the backup's schema version, which those tables must match.
 */
export async function canRestoreInto(db: Db, migration: string): Promise<boolean> {
  const { rows: tables } = await sql<{
    name: string;
  }>`select relname as name from pg_class where ${sql.raw(IS_BERTH_TABLE)}`.execute(db);
  if (tables.length === 0) return true;
  const { rows: berthSchema } =
    await sql`select where to_regclass('kysely_migration') is not null and to_regclass('secrets') is not null`.execute(
      db,
    );
  if (berthSchema.length === 0) return false;
  // An empty `secrets` table shows that no server has used this database, because every server stores its host key
  // there at its first start.
  const { rows: unused } = await sql`select from kysely_migration
    having max(name) = ${migration} and not exists (select from secrets)`.execute(db);
  return unused.length > 0;
}

export interface TableLoader {
  /** Loads one table. Resolves to false, without reading anything, if the migrations do not create that table. */
  load(name: string, chunks: BackupMember['chunks']): Promise<boolean>;
  /**
   * Restores the foreign keys, which makes Postgres check every reference, and then the triggers and the id sequences.
   * The caller must still commit the transaction.
   */
  finish(): Promise<void>;
}

/**
 * Begins a transaction and empties the tables, ready for loading. Foreign keys are dropped and triggers are disabled
 * one table at a time, because doing that for the whole session would need a superuser.
 */
export async function beginTableLoad(client: pg.Client): Promise<TableLoader> {
  await client.query('begin');
  const missing = new Set(await tableNames(client));
  const tables = [...missing].map(client.escapeIdentifier);
  const { rows: foreignKeys } = await client.query<{ off: string; on: string }>(`select
    format('alter table %s drop constraint %I', conrelid::regclass, conname) as off,
    format('alter table %s add constraint %I %s', conrelid::regclass, conname, pg_get_constraintdef(pg_constraint.oid)) as on
    from pg_constraint join pg_class on pg_class.oid = conrelid where contype = 'f' and ${IS_BERTH_TABLE}`);
  const triggers = (action: string): string[] => tables.map((table) => `alter table ${table} ${action} trigger user`);
  await client.query(
    [...foreignKeys.map(({ off }) => off), ...triggers('disable'), `truncate ${tables.join()}`].join(';'),
  );

  return {
    async load(name, chunks) {
      if (!missing.delete(name)) return false;
      await pipeline(chunks, client.query(copyFrom(`copy ${client.escapeIdentifier(name)} from stdin`)));
      return true;
    },
    async finish() {
      if (missing.size > 0) throw damagedBackupError(`it lacks the table ${[...missing][0]}`);
      const { rows: counters } = await client.query<{ set: string }>(`select
        format('select setval(%L, coalesce(max(%I), 0) + 1, false) from %I', pg_get_serial_sequence(quote_ident(relname), attname), attname, relname) as set
        from pg_attribute join pg_class on pg_class.oid = attrelid where attidentity <> '' and ${IS_BERTH_TABLE}`);
      await client.query(
        [...foreignKeys.map(({ on }) => on), ...triggers('enable'), ...counters.map(({ set }) => set)].join(';'),
      );
    },
  };
}
