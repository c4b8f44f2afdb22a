import { sql } from 'kysely';
import type { AppVariables } from '../../core/apps/env-vars.js';
import { formatUsd } from '../../lib/text/money.js';
import type { Environments } from '../../machines/index.js';
import type { Db } from '../../storage/db/schema.js';
import { ACCOUNT_SECTION, EXPORT_SECTIONS, type ExportSection } from './export-sections.js';

/** The export format's version. Increase it when a field or file is removed or changes meaning. */
const VERSION = 1;
const BATCH_SIZE = 200;

type Row = Record<string, unknown>;

/** What is needed to decrypt the environment variables of apps and machines. */
export interface EnvDecryptors {
  appVariables: Pick<AppVariables, 'decrypt'>;
  environments: Environments;
}

/** Reads a section's rows in batches through a cursor, since a ledger can have millions. */
async function* readBatches(
  trx: Db,
  accountId: string,
  { table, columns, clauses }: ExportSection,
): AsyncGenerator<Row[]> {
  await sql`declare exported no scroll cursor for select ${sql.raw(columns)}
    from (select ${accountId}::uuid as id) me cross join ${sql.table(table)} t ${sql.raw(clauses)}`.execute(trx);
  for (;;) {
    const { rows } = await sql<Row>`fetch ${sql.lit(BATCH_SIZE)} from exported`.execute(trx);
    if (rows.length === 0) break;
    yield rows;
  }
  await sql`close exported`.execute(trx);
}

function rowToJson(row: Row, { table }: ExportSection, { appVariables, environments }: EnvDecryptors): string {
  const fields = Object.entries(row).map(([column, value]): [string, unknown] => {
    if (column === 'env') {
      const sealed = value as Buffer;
      return ['variables', table === 'apps' ? appVariables.decrypt(`${row.id}`, sealed) : environments.open(sealed)];
    }
    const name = column.replace(/_usd$/, '').replace(/_(.)/g, (_, letter: string) => letter.toUpperCase());
    return [name, column.endsWith('_usd') && value !== null ? formatUsd(BigInt(`${value}`)) : value];
  });
  return JSON.stringify(Object.fromEntries(fields));
}

/**
 * Streams account.json, with one line for each record. `trx` must be a repeatable-read transaction, so that all
 * sections show the same moment.
 */
export async function* streamAccountJson(
  trx: Db,
  accountId: string,
  decryptors: EnvDecryptors,
): AsyncGenerator<Buffer> {
  async function* streamSection(section: ExportSection, before: string, after: string): AsyncGenerator<Buffer> {
    yield Buffer.from(before);
    let separator = '\n';
    for await (const rows of readBatches(trx, accountId, section)) {
      yield Buffer.from(separator + rows.map((row) => rowToJson(row, section, decryptors)).join(',\n'));
      separator = ',\n';
    }
    yield Buffer.from(after);
  }

  yield* streamSection(
    ACCOUNT_SECTION,
    `{"version":${VERSION},"exportedAt":${JSON.stringify(new Date())},"account":`,
    '',
  );
  for (const [name, section] of Object.entries(EXPORT_SECTIONS)) yield* streamSection(section, `,\n"${name}":[`, ']');
  yield Buffer.from('}\n');
}
