import { open, readdir, rm } from 'node:fs/promises';
import { join } from 'node:path';
import type { Command } from 'commander';
import type { Logger } from 'pino';
import { damaged, unpack } from '../backup/container.js';
import { readJsonMember, restore } from '../backup/restore.js';
import { openStore } from '../backup/store.js';
import { openDatabase } from '../db/database.js';
import { startPostgres } from '../db/embedded/postgres.js';
import { type Closers, createClosers } from '../lib/closers.js';
import type { Config } from '../lib/config.js';
import { folderInUse, lockDataFolder } from '../lib/data-folder.js';
import { checkNotNewer, DATA_FORMAT, RESTORING } from '../lib/data-format.js';
import { BerthError, errorCode } from '../lib/errors.js';
import { ifPresent, syncPath, writeDurably } from '../lib/files.js';
import { onService } from './on-service.js';
import { settingsOf } from './settings.js';

function notEmpty(what: string, fix: string): BerthError {
  return new BerthError({ code: 'not_empty', message: `${what} is not empty, and a restore replaces nothing.`, fix });
}

async function checkEmpty({ data, storage }: Config): Promise<void> {
  for (const folder of [data, storage]) {
    const names = (await ifPresent(readdir(folder))) ?? [];
    if (names.some((name) => !['lock', 'lost+found'].includes(name)))
      throw notEmpty(folder, 'Stop any server that uses it and move its contents away, or name another folder.');
  }
}

async function restoreFrom(input: AsyncIterable<Buffer>, config: Config, log: Logger, closers: Closers): Promise<void> {
  const { data, cache, databaseUrl } = config;
  const members = unpack(input, config.limits);
  const { value: first } = await members.next();
  const format = first?.name === 'berth.json' ? DATA_FORMAT.safeParse(await readJsonMember(first)).data : undefined;
  if (!format) throw damaged('it does not start as one');
  await checkNotNewer(format, 'That backup');
  await checkEmpty(config);
  const lock = await lockDataFolder(data);
  if (!lock) throw folderInUse(data);
  closers.add(lock.release);

  if (databaseUrl && (await hasBeenUsed(databaseUrl, log)))
    throw notEmpty('That database', 'Make a new one, and name it in BERTH_DATABASE_URL.');
  await writeDurably(join(data, RESTORING), '');
  const postgres = databaseUrl ? undefined : await startPostgres({ data, cache, log });
  if (postgres) closers.add(postgres.stop);
  // The rows fit the schema of their own time. The next start migrates them, as it would any.
  const connection = postgres?.connection ?? { connectionString: databaseUrl };
  const database = await openDatabase({ connection, log, upTo: format.migration });
  closers.add(database.close);
  await restore(await openStore(config, database), members);
  await rm(join(data, RESTORING));
  await syncPath(data);
}

/** Every server stores its host key at its first start. */
async function hasBeenUsed(connectionString: string, log: Logger): Promise<boolean> {
  const { db, close } = await openDatabase({ connection: { connectionString }, log, upTo: null });
  const found = db.selectFrom('secrets').select('name').executeTakeFirst();
  return found
    .then(Boolean, (error: unknown) => (errorCode(error) === '42P01' ? false : Promise.reject(error)))
    .finally(close);
}

export async function restoreBackup(file: string, command: Command): Promise<void> {
  const source = file === '-' ? undefined : await open(file);
  if (await onService(command, { file, stdin: source?.fd ?? 0 })) return source?.close();
  const { config, log } = settingsOf(command);
  const closers = createClosers(log);
  try {
    await restoreFrom(source?.createReadStream({ highWaterMark: 2 ** 20 }) ?? process.stdin, config, log, closers);
  } catch (error) {
    throw errorCode(error) === 'bad_archive' ? damaged('it is cut short, or is not a tar') : error;
  } finally {
    await closers.closeAll();
  }
  console.error(`Restored into ${config.data}. Check it with 'berth fsck', and start the server.`);
}
