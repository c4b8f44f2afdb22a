import { readFile } from 'node:fs/promises';
import { type Migration, Migrator, sql } from 'kysely';
import { BerthError, errorMessage } from '../../lib/errors.js';
import { packagePath } from '../../lib/fs/files.js';
import { migrationNames } from '../data-folder/data-format.js';
import type { Db } from './schema.js';

async function getMigrations(): Promise<Record<string, Migration>> {
  const migrations: Record<string, Migration> = {};
  for (const name of await migrationNames()) {
    const statements = await readFile(packagePath('migrations', `${name}.sql`), 'utf8');
    migrations[name] = {
      async up(db) {
        await sql.raw(statements).execute(db);
      },
    };
  }
  return migrations;
}

/**
 * Applies the pending migrations in `migrations/`. They run in one transaction and under a lock, so several servers can
 * start together.
 */
export async function migrate(db: Db, upTo?: string): Promise<void> {
  const migrator = new Migrator({ db, provider: { getMigrations } });
  const { error } = await (upTo ? migrator.migrateTo(upTo) : migrator.migrateToLatest());
  if (!error) return;
  if (/previously executed migration .* is missing/.test(errorMessage(error))) {
    throw new BerthError({
      code: 'newer_database',
      message: 'This database was last used by a newer version of Berth, and was left as it is.',
      fix: 'Run that version or a later one.',
    });
  }
  throw error;
}
