import { join } from 'node:path';
import type { Logger } from 'pino';
import type { Config } from '../config/config.js';
import type { CleanupStack } from '../lib/async/cleanup-stack.js';
import { BerthError } from '../lib/errors.js';
import { exists } from '../lib/fs/files.js';
import { lockDataFolder } from '../storage/data-folder/data-folder.js';
import { checkDataFolder } from '../storage/data-folder/data-format.js';
import { type Database, openDatabase } from '../storage/db/database.js';
import { attachPostgres, startPostgres } from '../storage/db/embedded/postgres.js';

export function serverRunningError(data: string): BerthError {
  const message = `A server is running on ${data}, and its machines are in use.`;
  return new BerthError({ code: 'in_use', message, fix: 'Stop the server first.' });
}

/**
 * Connects to the database whether or not the server is running, starting the embedded Postgres if necessary. If `mode`
 * is 'alone', throws if a server is using this data folder.
 */
export async function connectToServerDatabase(
  { data, databaseUrl }: Config,
  log: Logger,
  cleanup: CleanupStack,
  mode?: 'alone',
): Promise<Database> {
  await checkDataFolder(data);
  if (!databaseUrl && !(await exists(join(data, 'postgres')))) {
    const fix = 'Run this as the user who runs the server, with its BERTH_DATA or BERTH_DATABASE_URL.';
    throw new BerthError({ code: 'no_database', message: `There is no Berth database in ${data}.`, fix });
  }
  const lock = (mode || !databaseUrl) && (await lockDataFolder(data));
  if (lock) cleanup.add(lock.release);
  else if (mode) throw serverRunningError(data);
  let connection: Parameters<typeof openDatabase>[0]['connection'] = { connectionString: databaseUrl };
  if (!databaseUrl) {
    const postgres = lock ? await startPostgres({ data, log }) : await attachPostgres(data);
    cleanup.add(postgres.stop);
    connection = postgres.connection;
  }
  const database = await openDatabase({ connection, log });
  cleanup.add(database.close);
  return database;
}
