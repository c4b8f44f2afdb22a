import { randomBytes } from 'node:crypto';
import { close, open } from 'node:fs';
import { mkdir, readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { promisify } from 'node:util';
import type { Ports } from '../../config/addresses.js';
import { BerthError, errorCode } from '../../lib/errors.js';
import { type FileLock, tryLock } from '../../lib/fs/file-lock.js';
import { ifPresent, writeDurably } from '../../lib/fs/files.js';
import { decodeText } from '../../lib/text/strings.js';

/** What a running server writes to its data folder, so that local commands can find it. */
export interface RunningServerInfo {
  pid: number;
  domain: string;
  ports: Ports & { dns?: number };
  publicPorts?: Partial<Ports>;
}

/** Creates and locks the data folder. Resolves to undefined if a running server holds the lock. */
export async function lockDataFolder(data: string): Promise<FileLock | undefined> {
  try {
    await mkdir(data, { recursive: true, mode: 0o700 });
    return await tryLock(join(data, 'lock'));
  } catch (error) {
    if (!['EACCES', 'EROFS', 'ENOTDIR', 'EEXIST', 'EPERM'].includes(errorCode(error) ?? '')) throw error;
    const message = `Cannot use ${data} as the data folder (${errorCode(error)}).`;
    throw new BerthError({
      code: 'bad_setting',
      message,
      fix: 'Set BERTH_DATA to a folder that this user can write to.',
    });
  }
}

export function dataFolderInUseError(data: string): BerthError {
  return new BerthError({
    code: 'in_use',
    message: `Another Berth server is already running on the data folder ${data}.`,
    fix: 'Stop it first, or give this one its own BERTH_DATA and ports.',
  });
}

/**
 * Returns a short path to a Unix socket in the data folder, valid until `close`. A socket's path is limited to about
 * 100 bytes and the folder's may be longer, so this goes through /proc/self/fd.
 */
export async function openSocketPath(data: string, name: string): Promise<{ path: string; close(): Promise<void> }> {
  const folder = await promisify(open)(data, 'r');
  return { path: `/proc/self/fd/${folder}/${name}`, close: () => promisify(close)(folder) };
}

export async function writeRunningServerInfo(data: string, info: RunningServerInfo): Promise<void> {
  await writeDurably(join(data, 'server.json'), `${JSON.stringify(info)}\n`);
}

export async function readRunningServerInfo(data: string): Promise<RunningServerInfo | undefined> {
  const text = await ifPresent(readFile(join(data, 'server.json'), 'utf8'));
  return text === undefined ? undefined : (JSON.parse(text) as RunningServerInfo);
}

/**
 * Returns the key that encrypts stored secrets. `given` is the configured key, in hex. Without one, the key comes from
 * a file in the data folder, which is generated on first use.
 */
export async function loadSecret(data: string, given: string | undefined): Promise<Buffer> {
  if (given) return Buffer.from(given, 'hex');
  const path = join(data, 'secret');
  const stored = await ifPresent(readFile(path));
  const hex = stored ? decodeText(stored).trim() : randomBytes(32).toString('hex');
  if (!/^[0-9a-f]{64}$/i.test(hex)) {
    throw new BerthError({
      code: 'wrong_secret',
      message: `${path} does not hold 64 hex digits.`,
      fix: 'Restore it from a backup.',
    });
  }
  if (!stored) await writeDurably(path, `${hex}\n`);
  return Buffer.from(hex, 'hex');
}
