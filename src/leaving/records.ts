import { sql } from 'kysely';
import type { AppVariables } from '../apps/variables.js';
import type { Db } from '../db/schema.js';
import { formatUsd } from '../lib/money.js';
import type { Machines } from '../machines/machines.js';
import { ACCOUNT, SECTIONS, type Section } from './sections.js';

/** Raised when a field or a file of an export goes, or changes its meaning. */
const VERSION = 1;
const ROWS_AT_ONCE = 200;

type Row = Record<string, unknown>;

export interface Unsealers {
  variables: Pick<AppVariables, 'open'>;
  machines: Pick<Machines, 'environments'>;
}

/** A ledger can have millions of rows, so they come through a cursor. */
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

/** The text of account.json, with a line for each record. Give it a transaction that reads one snapshot. */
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
