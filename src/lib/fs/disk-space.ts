import { statfs } from 'node:fs/promises';
import { diskFullError } from '../user-errors.js';

const CHECK_EVERY_BYTES = 4e6;
const CHECK_EVERY_MS = 50;

export async function freeBytes(path: string): Promise<number> {
  const { bavail, bsize } = await statfs(path);
  return bavail * bsize;
}

/**
 * Stops tenants from using the last of a disk's free space. Postgres stops on a full disk, and without Postgres users
 * could not delete anything to free space again.
 */
export interface DiskSpaceGuard {
  /**
   * Resolves to how many bytes can be written before only the reserved space is left. Throws unless that is more than
   * `bytes`.
   */
  check(bytes?: number): Promise<number>;
  /**
   * Passes through chunks that are being written, and throws if space runs out. It checks again every few megabytes,
   * because other writers are using space too.
   */
  guard(chunks: AsyncIterable<Buffer>): AsyncGenerator<Buffer>;
  /** Runs `task`, and aborts its signal if space runs out. Use this when another program does the writing. */
  watch<T>(task: (signal: AbortSignal) => Promise<T>): Promise<T>;
}

export function createDiskSpaceGuard(path: string, reserve: number): DiskSpaceGuard {
  async function check(bytes = 0): Promise<number> {
    const available = (await freeBytes(path)) - reserve;
    if (available <= bytes) throw diskFullError();
    return available;
  }

  return {
    check,
    async watch(task) {
      await check();
      const full = new AbortController();
      const timer = setInterval(() => check().catch((error: unknown) => full.abort(error)), CHECK_EVERY_MS);
      return task(full.signal).finally(() => clearInterval(timer));
    },
    async *guard(chunks) {
      let unchecked = 0;
      for await (const chunk of chunks) {
        unchecked += chunk.length;
        if (unchecked >= CHECK_EVERY_BYTES) await check(unchecked);
        unchecked %= CHECK_EVERY_BYTES;
        yield chunk;
      }
    },
  };
}
