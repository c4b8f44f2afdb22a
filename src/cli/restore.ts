import { open, readdir } from 'node:fs/promises';
import type { Command } from 'commander';
import type { Logger } from 'pino';
import type { Config } from '../config/config.js';
import { createAudit, hostActor } from '../core/accounts/audit.js';
import { createCleanupStack } from '../lib/async/cleanup-stack.js';
import { BerthError, UsageError } from '../lib/errors.js';
import { ifPresent } from '../lib/fs/files.js';
import { printable } from '../lib/text/strings.js';
import { type BackupMember, damagedBackupError, unpackBackup } from '../ops/backup/archive-format.js';
import { toOperatorError } from '../ops/backup/operator-error.js';
import { readJsonMember, restoreBackup } from '../ops/backup/restore.js';
import {
  discardUnfinishedRestore,
  hasUnfinishedRestore,
  markRestoreFinished,
  markRestoreStarted,
} from '../ops/backup/restore-marker.js';
import { openServerData } from '../ops/backup/server-data.js';
import { canRestoreInto } from '../ops/backup/table-dump.js';
import { lockDataFolder } from '../storage/data-folder/data-folder.js';
import {
  checkFormatNotNewer,
  DATA_FORMAT_SCHEMA,
  type DataFormat,
  stampDataFolder,
} from '../storage/data-folder/data-format.js';
import { openDatabase } from '../storage/db/database.js';
import { startPostgres } from '../storage/db/embedded/postgres.js';
import { migrate } from '../storage/db/migrate.js';
import { delegateToService } from './delegate-to-service.js';
import { loadSettings } from './settings.js';

interface RestoreContext {
  config: Config;
  log: Logger;
}

function notEmptyError(what: string, fix: string): BerthError {
  return new BerthError({
    code: 'not_empty',
    message: `${what} is not empty, and a restore never overwrites data.`,
    fix,
  });
}

async function checkEmpty({ data, storage }: Config): Promise<void> {
  const isEmpty = async (folder: string): Promise<boolean> =>
    ((await ifPresent(readdir(folder))) ?? []).every(
      (name) => ['lock', 'lost+found'].includes(name) || `${folder}/${name}` === storage,
    );
  for (const folder of [data, storage])
    if (!(await isEmpty(folder)))
      throw notEmptyError(folder, 'Stop any server that uses it and move its contents away, or name another folder.');
}

async function checkDatabaseEmpty(connectionString: string, { migration }: DataFormat, log: Logger): Promise<void> {
  const { db, close } = await openDatabase({ connection: { connectionString }, log, upTo: null });
  if (!(await canRestoreInto(db, migration).finally(close)))
    throw notEmptyError('That database', 'Make a new one, and name it in BERTH_DATABASE_URL.');
}

async function restoreAndMigrate(
  members: AsyncIterable<BackupMember>,
  format: DataFormat,
  { config, log }: RestoreContext,
): Promise<void> {
  const { data, databaseUrl } = config;
  const cleanup = createCleanupStack(log);
  try {
    const postgres = databaseUrl ? undefined : await startPostgres({ data, log });
    if (postgres) cleanup.add(postgres.stop);
    // Load the rows into the schema version that they were dumped from, then migrate as usual.
    const connection = postgres?.connection ?? { connectionString: databaseUrl };
    const database = await openDatabase({ connection, log, upTo: format.migration });
    cleanup.add(database.close);
    const { skippedTables } = await restoreBackup(await openServerData(config, database), members);
    for (const name of skippedTables) console.error(printable(`The table ${name} is not Berth's, and was left out.`));
    await migrate(database.db);
    await createAudit({ db: database.db, log }).record(hostActor(null), { action: 'restore', target: 'everything' });
    await stampDataFolder(data);
  } finally {
    await cleanup.closeAll();
  }
}

async function restoreFrom(input: AsyncIterable<Buffer>, settings: RestoreContext): Promise<void> {
  const { config, log } = settings;
  const members = unpackBackup(input, config.limits);
  const { value: first } = await members.next();
  const format =
    first?.name === 'berth.json' ? DATA_FORMAT_SCHEMA.safeParse(await readJsonMember(first)).data : undefined;
  if (!format) throw damagedBackupError('it does not start with a backup header');
  await checkFormatNotNewer(format, 'That backup');
  if (!(await hasUnfinishedRestore(config.data))) await checkEmpty(config);
  if (config.databaseUrl) await checkDatabaseEmpty(config.databaseUrl, format, log);
  const lock = await lockDataFolder(config.data);
  if (!lock) {
    const message = `Another restore, or a server, is using ${config.data}.`;
    throw new BerthError({ code: 'in_use', message, fix: 'Wait for it to finish, or name another folder.' });
  }
  try {
    await discardUnfinishedRestore(config);
    await checkEmpty(config);
    await markRestoreStarted(config);
    await restoreAndMigrate(members, format, settings);
    await markRestoreFinished(config);
  } catch (error) {
    await discardUnfinishedRestore(config).catch((err: unknown) =>
      log.warn({ err }, 'could not empty the data folder again'),
    );
    throw error;
  } finally {
    await lock.release();
  }
}

/** Runs `berth restore`. A `file` of `-` means standard input. */
export async function runRestore(file: string, command: Command): Promise<void> {
  if (file === '-' && process.stdin.isTTY)
    throw new UsageError({ message: 'A backup cannot come from a terminal.', fix: 'Name a file, or add a pipe.' });
  try {
    const source = file === '-' ? undefined : await open(file);
    if (await delegateToService(command, { file, stdin: source?.fd ?? 0 })) return await source?.close();
    const settings = loadSettings(command);
    const input = source?.createReadStream({ highWaterMark: 2 ** 20 }) ?? process.stdin;
    // Destroy the input afterwards, because an open pipe would keep this process from exiting.
    await restoreFrom(input, settings).finally(() => input.destroy());
    console.error(`Restored into ${settings.config.data}. Check it with 'berth fsck', and start the server.`);
  } catch (error) {
    throw toOperatorError('The restore', error, 'Fix that, and restore again.');
  }
}
