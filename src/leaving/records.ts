import { sql } from 'kysely';
import type { AppVariables } from '../apps/variables.js';
import type { Db } from '../db/schema.js';
import { formatUsd } from '../lib/money.js';
import type { Machines } from '../machines/machines.js';
import { ACCOUNT, SECTIONS, type Section } from './sections.js';

/** The export format's version. Increase it when a field or file is removed or changes meaning. */
const VERSION = 1;
const ROWS_AT_ONCE = 200;

type Row = Record<string, unknown>;

/** What is needed to decrypt the environment variables of apps and machines. */
export interface Unsealers {
  variables: Pick<AppVariables, 'open'>;
  machines: Pick<Machines, 'environments'>;
}

/** Reads a section's rows in batches through a cursor, since a ledger can have millions. */
async function* batches(trx: Db, accountId: string, { table, columns, rest }: Section): AsyncGenerator<Row[]> {
  await sql`declare exported no scroll cursor for select ${sql.raw(columns)}
    from (select ${accountId}::uuid as id) me cross join ${sql.table(table)} t ${sql.raw(rest)}`.execute(trx);
  for (;;) {
    const { rows } = await sql<Row>`fetch ${sql.lit(ROWS_AT_ONCE)} from exported`.execute(trx);
    if (rows.length === 0) break;
    yield rows;
  }
  await sql`close exported`.execute(trx);
}

function jsonOf(row: Row, { table }: Section, { variables, machines }: Unsealers): string {
  const fields = Object.entries(row).map(([column, value]): [string, unknown] => {
    if (column === 'env') {
      const sealed = value as Buffer;
      return ['variables', table === 'apps' ? variables.open(`${row.id}`, sealed) : machines.environments.open(sealed)];
    }
    const name = column.replace(/_usd$/, '').replace(/_(.)/g, (_, letter: string) => letter.toUpperCase());
    return [name, column.endsWith('_usd') && value !== null ? formatUsd(BigInt(`${value}`)) : value];
  });
  return JSON.stringify(Object.fromEntries(fields));
}

/** Streams account.json, with one line for each record. Pass a transaction that reads a single snapshot. */
export async function* recordsOf(trx: Db, accountId: string, unsealers: Unsealers): AsyncGenerator<Buffer> {
  async function* section(which: Section, before: string, after: string): AsyncGenerator<Buffer> {
    yield Buffer.from(before);
    let separator = '\n';
    for await (const rows of batches(trx, accountId, which)) {
      yield Buffer.from(separator + rows.map((row) => jsonOf(row, which, unsealers)).join(',\n'));
      separator = ',\n';
    }
    yield Buffer.from(after);
  }

  yield* section(ACCOUNT, `{"version":${VERSION},"exportedAt":${JSON.stringify(new Date())},"account":`, '');
  for (const [name, which] of Object.entries(SECTIONS)) yield* section(which, `,\n"${name}":[`, ']');
  yield Buffer.from('}\n');
}
