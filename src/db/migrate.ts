import { readdir, readFile } from 'node:fs/promises';
import { type Migration, Migrator, sql } from 'kysely';
import { BerthError, errorMessage } from '../lib/errors.js';
import { packagePath } from '../lib/files.js';
import type { Db } from './schema.js';

async function getMigrations(): Promise<Record<string, Migration>> {
  const migrations: Record<string, Migration> = {};
  for (const file of await readdir(packagePath('migrations'))) {
    if (!file.endsWith('.sql')) continue;
    const statements = await readFile(packagePath('migrations', file), 'utf8');
    migrations[file.slice(0, -'.sql'.length)] = {
      async up(db) {
        await sql.raw(statements).execute(db);
      },
    };
  }
  return migrations;
}

/** Applies what is new in `migrations/`, in one transaction and under a lock, so servers may start together. */
export async function migrate(db: Db): Promise<void> {
  const { error } = await new Migrator({ db, provider: { getMigrations } }).migrateToLatest();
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
