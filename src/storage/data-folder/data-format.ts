import { readdir, readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { z } from 'zod';
import { BerthError } from '../../lib/errors.js';
import { exists, ifPresent, packagePath, writeDurably } from '../../lib/fs/files.js';

/**
 * The version of the file layout in a data folder and in a backup. The database is versioned separately, by its
 * migrations.
 */
const FORMAT_VERSION = 1;
export const FORMAT_FILE = 'format.json';

/** A file that exists in a data folder until a restore into it has finished. */
export const RESTORE_MARKER_FILE = 'restoring';

export const DATA_FORMAT_SCHEMA = z.object({ format: z.int().min(1), migration: z.string() });
export type DataFormat = z.output<typeof DATA_FORMAT_SCHEMA>;

/** Lists the database migrations, in the order that they run. */
export async function migrationNames(): Promise<string[]> {
  const files = (await readdir(packagePath('migrations'))).filter((file) => file.endsWith('.sql'));
  return files.map((file) => file.slice(0, -'.sql'.length)).sort();
}

export async function currentFormat(): Promise<DataFormat> {
  return { format: FORMAT_VERSION, migration: (await migrationNames()).at(-1) ?? '' };
}

/** Throws if the format is from a newer version of Berth. `what` names the folder or backup, for the message. */
export async function checkFormatNotNewer({ format, migration }: DataFormat, what: string): Promise<void> {
  if (format <= FORMAT_VERSION && (await migrationNames()).includes(migration)) return;
  const message = `${what} is from a newer version of Berth, and was left as it is.`;
  throw new BerthError({ code: 'newer_data', message, fix: 'Run that version or a later one.' });
}

/**
 * Throws if a data folder is half restored or from a newer version, and otherwise resolves to its recorded format, if
 * any. Call this before writing anything to the folder.
 */
export async function checkDataFolder(data: string): Promise<DataFormat | undefined> {
  if (await exists(join(data, RESTORE_MARKER_FILE)).catch(() => false)) {
    const message = `A restore into ${data} has not finished.`;
    throw new BerthError({
      code: 'unfinished',
      message,
      fix: "If it is no longer running, run 'berth restore' again.",
    });
  }
  const text = await ifPresent(readFile(join(data, FORMAT_FILE), 'utf8')).catch(() => undefined);
  if (text === undefined) return undefined;
  const stamp = await Promise.resolve(text)
    .then(JSON.parse)
    .then(DATA_FORMAT_SCHEMA.parse)
    .catch(() => undefined);
  if (stamp) return checkFormatNotNewer(stamp, `The data folder ${data}`).then(() => stamp);
  const message = `${join(data, FORMAT_FILE)} is damaged, or from a newer version of Berth.`;
  throw new BerthError({
    code: 'newer_data',
    message,
    fix: 'If no newer version has used this folder, remove that file.',
  });
}

/**
 * Throws unless a data folder has exactly the current format. Read-only commands use this, because opening an older
 * folder would migrate it, possibly while its server is running.
 */
export async function checkFormatIsCurrent(data: string): Promise<void> {
  const [stamp, current] = [await checkDataFolder(data), await currentFormat()];
  if (!stamp) {
    const fix = 'Run this as the user who runs the server, with its BERTH_DATA.';
    throw new BerthError({ code: 'no_database', message: `There is no Berth data in ${data}.`, fix });
  }
  if (stamp.format === current.format && stamp.migration === current.migration) return;
  throw new BerthError({
    code: 'older_data',
    message: `The data folder ${data} is from an older version of Berth, and was left as it is.`,
    fix: 'Run this command with that version, or upgrade the folder first by starting the server.',
  });
}

/**
 * Records the current format in a data folder. Call this after the migrations have run. It writes only if the format
 * changed, so that a full disk does not prevent a start.
 */
export async function stampDataFolder(data: string): Promise<void> {
  const stamp = `${JSON.stringify(await currentFormat())}\n`;
  if ((await ifPresent(readFile(join(data, FORMAT_FILE), 'utf8'))) !== stamp)
    await writeDurably(join(data, FORMAT_FILE), stamp);
}
