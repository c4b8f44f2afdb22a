/* The database's rows, in COPY's text format. The schema comes from the migrations, so any Postgres can take them. */
import { pipeline } from 'node:stream/promises';
import type pg from 'pg';
import { from as copyFrom, to as copyTo } from 'pg-copy-streams';
import { damaged, type Member } from './container.js';

const OWN = "relnamespace = current_schema()::regnamespace and relkind = 'r' and relname not like 'kysely%'";

async function tableNames(client: pg.Client): Promise<string[]> {
  const { rows } = await client.query<{ name: string }>(`select relname as name from pg_class where ${OWN} order by 1`);
  return rows.map(({ name }) => name);
}

/** Call it inside a transaction that reads one snapshot. */
export async function* dumpTables(client: pg.Client): AsyncGenerator<Member> {
  await client.query("set local datestyle = 'ISO'; set local intervalstyle = 'postgres'");
  for (const name of await tableNames(client))
    yield { name: `tables/${name}`, chunks: client.query(copyTo(`copy ${client.escapeIdentifier(name)} to stdout`)) };
}

export interface TableLoader {
  load(name: string, chunks: Member['chunks']): Promise<void>;
  /** Checks every reference, and leaves the transaction open. */
  finish(): Promise<void>;
}

/** Empties the tables, inside a new transaction. It needs only to own them: triggers and foreign keys are set aside by name. */
export async function startLoading(client: pg.Client): Promise<TableLoader> {
  await client.query('begin');
  const missing = new Set(await tableNames(client));
  const tables = [...missing].map(client.escapeIdentifier);
  const { rows: keys } = await client.query<{ off: string; on: string }>(`select
    format('alter table %s drop constraint %I', conrelid::regclass, conname) as off,
    format('alter table %s add constraint %I %s', conrelid::regclass, conname, pg_get_constraintdef(pg_constraint.oid)) as on
    from pg_constraint join pg_class on pg_class.oid = conrelid where contype = 'f' and ${OWN}`);
  const triggers = (how: string): string[] => tables.map((table) => `alter table ${table} ${how} trigger user`);
  await client.query([...keys.map(({ off }) => off), ...triggers('disable'), `truncate ${tables.join()}`].join(';'));

  return {
    async load(name, chunks) {
      if (!missing.delete(name)) throw damaged(`it has the unknown table ${name}`);
      await pipeline(chunks, client.query(copyFrom(`copy ${client.escapeIdentifier(name)} from stdin`)));
    },
    async finish() {
      if (missing.size > 0) throw damaged(`it lacks the table ${[...missing][0]}`);
      const { rows: counters } = await client.query<{ set: string }>(`select
        format('select setval(%L, coalesce(max(%I), 0) + 1, false) from %I', pg_get_serial_sequence(quote_ident(relname), attname), attname, relname) as set
        from pg_attribute join pg_class on pg_class.oid = attrelid where attidentity <> '' and ${OWN}`);
      await client.query(
        [...keys.map(({ on }) => on), ...triggers('enable'), ...counters.map(({ set }) => set)].join(';'),
      );
    },
  };
}
