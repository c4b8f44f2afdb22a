import { open, readdir } from 'node:fs/promises';
import type { Command } from 'commander';
import type { Logger } from 'pino';
import { byHost, createAudit } from '../accounts/audit.js';
import { damaged, type Member, unpack } from '../backup/container.js';
import { failure } from '../backup/failure.js';
import { readJsonMember, restore } from '../backup/restore.js';
import { openStore } from '../backup/store.js';
import { canTakeRows } from '../backup/tables.js';
import { discardUnfinished, isUnfinished, markFinished, markUnfinished } from '../backup/unfinished.js';
import { openDatabase } from '../db/database.js';
import { startPostgres } from '../db/embedded/postgres.js';
import { migrate } from '../db/migrate.js';
import { createClosers } from '../lib/closers.js';
import type { Config } from '../lib/config.js';
import { lockDataFolder } from '../lib/data-folder.js';
import { checkNotNewer, DATA_FORMAT, type DataFormat, stampDataFolder } from '../lib/data-format.js';
import { BerthError, UsageError } from '../lib/errors.js';
import { ifPresent } from '../lib/files.js';
import { printable } from '../lib/text.js';
import { onService } from './on-service.js';
import { settingsOf } from './settings.js';

interface Settings {
  config: Config;
  log: Logger;
}

function notEmpty(what: string, fix: string): BerthError {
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
      throw notEmpty(folder, 'Stop any server that uses it and move its contents away, or name another folder.');
}

async function checkDatabaseEmpty(connectionString: string, { migration }: DataFormat, log: Logger): Promise<void> {
  const { db, close } = await openDatabase({ connection: { connectionString }, log, upTo: null });
  if (!(await canTakeRows(db, migration).finally(close)))
    throw notEmpty('That database', 'Make a new one, and name it in BERTH_DATABASE_URL.');
}

async function fill(members: AsyncIterable<Member>, format: DataFormat, { config, log }: Settings): Promise<void> {
  const { data, databaseUrl } = config;
  const closers = createClosers(log);
  try {
    const postgres = databaseUrl ? undefined : await startPostgres({ data, log });
    if (postgres) closers.add(postgres.stop);
    // Load the rows into the schema version that they were dumped from, then migrate as usual.
    const connection = postgres?.connection ?? { connectionString: databaseUrl };
    const database = await openDatabase({ connection, log, upTo: format.migration });
    closers.add(database.close);
    const { leftOut } = await restore(await openStore(config, database), members);
    for (const name of leftOut) console.error(printable(`The table ${name} is not Berth's, and was left out.`));
    await migrate(database.db);
    await createAudit({ db: database.db, log }).record(byHost(null), { action: 'restore', target: 'everything' });
    await stampDataFolder(data);
  } finally {
    await closers.closeAll();
  }
}

async function restoreFrom(input: AsyncIterable<Buffer>, settings: Settings): Promise<void> {
  const { config, log } = settings;
  const members = unpack(input, config.limits);
  const { value: first } = await members.next();
  const format = first?.name === 'berth.json' ? DATA_FORMAT.safeParse(await readJsonMember(first)).data : undefined;
  if (!format) throw damaged('it does not start with a backup header');
  await checkNotNewer(format, 'That backup');
  if (!(await isUnfinished(config.data))) await checkEmpty(config);
  if (config.databaseUrl) await checkDatabaseEmpty(config.databaseUrl, format, log);
  const lock = await lockDataFolder(config.data);
  if (!lock) {
    const message = `Another restore, or a server, is using ${config.data}.`;
    throw new BerthError({ code: 'in_use', message, fix: 'Wait for it to finish, or name another folder.' });
  }
  try {
    await discardUnfinished(config);
    await checkEmpty(config);
    await markUnfinished(config);
    await fill(members, format, settings);
    await markFinished(config);
  } catch (error) {
    await discardUnfinished(config).catch((err: unknown) => log.warn({ err }, 'could not empty the data folder again'));
    throw error;
  } finally {
    await lock.release();
  }
}

/** Runs `berth restore`. A `file` of `-` means standard input. */
export async function restoreBackup(file: string, command: Command): Promise<void> {
  if (file === '-' && process.stdin.isTTY)
    throw new UsageError({ message: 'A backup cannot come from a terminal.', fix: 'Name a file, or add a pipe.' });
  try {
    const source = file === '-' ? undefined : await open(file);
    if (await onService(command, { file, stdin: source?.fd ?? 0 })) return await source?.close();
    const settings = settingsOf(command);
    const input = source?.createReadStream({ highWaterMark: 2 ** 20 }) ?? process.stdin;
    // An open pipe would keep this process from exiting.
    await restoreFrom(input, settings).finally(() => input.destroy());
    console.error(`Restored into ${settings.config.data}. Check it with 'berth fsck', and start the server.`);
  } catch (error) {
    throw failure('The restore', error, 'Fix that, and restore again.');
  }
}
