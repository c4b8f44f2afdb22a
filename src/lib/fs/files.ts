import { createHash, randomBytes } from 'node:crypto';
import { createReadStream, readFileSync } from 'node:fs';
import { open, readdir, rename, rm, stat, writeFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { errorCode } from '../errors.js';

/** A path inside the installed package, such as `hooks` or `migrations`. */
export function packagePath(...parts: string[]): string {
  return join(fileURLToPath(new URL('../../..', import.meta.url)), ...parts);
}

export function packageVersion(): string {
  return (JSON.parse(readFileSync(packagePath('package.json'), 'utf8')) as { version: string }).version;
}

export function randomName(): string {
  return randomBytes(12).toString('hex');
}

/** Resolves to the operation's result, or to undefined if it fails because the file does not exist. */
export async function ifPresent<T>(operation: Promise<T>): Promise<T | undefined> {
  try {
    return await operation;
  } catch (error) {
    if (errorCode(error) === 'ENOENT') return undefined;
    throw error;
  }
}

export async function exists(path: string): Promise<boolean> {
  return (await ifPresent(stat(path))) !== undefined;
}

export async function hashOfFile(path: string): Promise<string> {
  const digest = createHash('sha256');
  for await (const chunk of createReadStream(path, { highWaterMark: 2 ** 18 })) digest.update(chunk);
  return digest.digest('hex');
}

export async function removeTree(path: string): Promise<void> {
  await rm(path, { recursive: true, force: true, maxRetries: 3 });
}

/** Flushes a file's contents, or a folder's entries, to disk so that they survive a power cut. */
export async function syncPath(path: string): Promise<void> {
  const handle = await open(path, 'r');
  try {
    await handle.sync();
  } finally {
    await handle.close();
  }
}

/** Writes a file atomically and syncs it. After a crash, `path` holds either its old contents or all of the new. */
export async function writeDurably(path: string, data: string | Uint8Array, mode = 0o600): Promise<void> {
  const tempPath = `${path}.${randomName()}`;
  const handle = await open(tempPath, 'wx', mode);
  try {
    await handle.writeFile(data);
    await handle.sync();
    await rename(tempPath, path);
  } catch (error) {
    await rm(tempPath, { force: true });
    throw error;
  } finally {
    await handle.close();
  }
  await syncPath(dirname(path));
}

/**
 * Removes a folder's entries that have not changed for `seconds`. Newer ones may be another server's work in progress.
 */
export async function sweepFolder(folder: string, seconds: number): Promise<void> {
  for (const name of await readdir(folder)) {
    const found = await ifPresent(stat(join(folder, name)));
    if (found && Date.now() - found.mtimeMs > seconds * 1000) await removeTree(join(folder, name));
  }
}

/** Creates an empty marker file in a folder, and syncs the folder. Does nothing if the folder does not exist. */
export async function writeMarkerFile(folder: string, name: string): Promise<void> {
  await ifPresent(writeFile(join(folder, name), '').then(() => syncPath(folder)));
}
