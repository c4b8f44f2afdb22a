import { readdir, readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { z } from 'zod';
import { BerthError } from './errors.js';
import { exists, ifPresent, packagePath, writeDurably } from './files.js';

/** Of the files in a data folder and in a backup. The database has its migrations besides. */
const FORMAT = 1;
export const STAMP = 'format.json';

/** While this is in a data folder, a restore has not finished there. */
export const RESTORING = 'restoring';

export const DATA_FORMAT = z.object({ format: z.int().min(1), migration: z.string() });
export type DataFormat = z.output<typeof DATA_FORMAT>;

/** In the order that they run. */
export async function migrationNames(): Promise<string[]> {
  const files = (await readdir(packagePath('migrations'))).filter((file) => file.endsWith('.sql'));
  return files.map((file) => file.slice(0, -'.sql'.length)).sort();
}

export async function currentFormat(): Promise<DataFormat> {
  return { format: FORMAT, migration: (await migrationNames()).at(-1) ?? '' };
}

/** `what` names the folder or backup that has this format. */
export async function checkNotNewer({ format, migration }: DataFormat, what: string): Promise<void> {
  if (format <= FORMAT && (await migrationNames()).includes(migration)) return;
  const message = `${what} is from a newer version of Berth, and was left as it is.`;
  throw new BerthError({ code: 'newer_data', message, fix: 'Run that version or a later one.' });
}

/** Call it before anything in the folder is written. It resolves to the folder's stamp, if it has one. */
export async function checkDataFolder(data: string): Promise<DataFormat | undefined> {
  if (await exists(join(data, RESTORING)).catch(() => false)) {
    const message = `A restore into ${data} has not finished.`;
    throw new BerthError({
      code: 'unfinished',
      message,
      fix: "If it is no longer running, run 'berth restore' again.",
    });
  }
  const text = await ifPresent(readFile(join(data, STAMP), 'utf8')).catch(() => undefined);
  if (text === undefined) return undefined;
  const stamp = await Promise.resolve(text)
    .then(JSON.parse)
    .then(DATA_FORMAT.parse)
    .catch(() => undefined);
  if (stamp) return checkNotNewer(stamp, `The data folder ${data}`).then(() => stamp);
  const message = `${join(data, STAMP)} is damaged, or from a newer version of Berth.`;
  throw new BerthError({
    code: 'newer_data',
    message,
    fix: 'If no newer version has used this folder, remove that file.',
  });
}

/** For commands that only read. Opening an older folder would migrate it, perhaps under its running server. */
export async function checkCurrent(data: string): Promise<void> {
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

/** Call it once the migrations have run. It writes only if it must, so that a full disk does not stop a start. */
export async function stampDataFolder(data: string): Promise<void> {
  const stamp = `${JSON.stringify(await currentFormat())}\n`;
  if ((await ifPresent(readFile(join(data, STAMP), 'utf8'))) !== stamp) await writeDurably(join(data, STAMP), stamp);
}
