import { statfs } from 'node:fs/promises';
import { BerthError } from './errors.js';

const CHECK_EVERY_BYTES = 4e6;
const CHECK_EVERY_MS = 50;

export function diskFull(): BerthError {
  return new BerthError({
    code: 'disk_full',
    message: "The server's disk is full.",
    fix: 'Ask its operator to free some space, then try again.',
  });
}

export async function freeBytes(path: string): Promise<number> {
  const { bavail, bsize } = await statfs(path);
  return bavail * bsize;
}

/** Keeps tenants from the last of a disk, which Postgres needs in order to go on, and so to let anything be removed. */
export interface DiskRoom {
  /** Resolves to how many bytes may be written. It throws unless that is more than `bytes`. */
  check(bytes?: number): Promise<number>;
  /** Passes on chunks that are being written, and checks every so often, since others are writing too. */
  guard(chunks: AsyncIterable<Buffer>): AsyncGenerator<Buffer>;
  /** For another program's writing: runs `task`, and aborts it when there is no more room. */
  watch<T>(task: (signal: AbortSignal) => Promise<T>): Promise<T>;
}

export function createDiskRoom(path: string, reserve: number): DiskRoom {
  async function check(bytes = 0): Promise<number> {
    const room = (await freeBytes(path)) - reserve;
    if (room <= bytes) throw diskFull();
    return room;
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
