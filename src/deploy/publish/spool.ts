import { createHash } from 'node:crypto';
import { createReadStream } from 'node:fs';
import { type FileHandle, open, rm } from 'node:fs/promises';
import { Readable } from 'node:stream';
import { transferTooLargeError } from '../../core/quotas/limit-errors.js';
import type { BlobStore } from '../../storage/blobs/blob-store.js';

const HEAD_BYTES = 1024;
/** The most memory that one spool may use for all of its bodies. Any more is written to disk. */
const MEMORY_BYTES = 1e6;

/** A received body, which can be read more than once. */
export interface SpooledBody {
  size: number;
  hash: string;
  head: Buffer;
  /** The bytes of a small body, or the path of the file that holds a large one. */
  source: Buffer | string;
}

export function readSpooledBody({ source }: Pick<SpooledBody, 'source'>): Readable {
  return typeof source === 'string' ? createReadStream(source) : Readable.from([source]);
}

/**
 * Temporary storage, in memory or on disk, for the bodies of one request. Receiving them in full first means that no
 * lock is held while a slow client sends. It also allows reading a zip, whose index is at the end.
 */
export interface Spool {
  /** Stores one body. Throws once the spool's total size exceeds its limit. */
  add(chunks: AsyncIterable<Buffer>): Promise<SpooledBody>;
  discard(): Promise<void>;
}

export function createSpool(blobs: Pick<BlobStore, 'scratchPath' | 'room'>, maxBytes: number): Spool {
  const paths: string[] = [];
  let [total, inMemory] = [0, 0];
  return {
    async add(chunks) {
      const [digest, buffered, path] = [createHash('sha256'), [] as Buffer[], blobs.scratchPath()];
      let file: FileHandle | undefined;
      let head = Buffer.alloc(0);
      let size = 0;
      try {
        for await (const chunk of blobs.room.guard(chunks)) {
          size += chunk.length;
          total += chunk.length;
          if (total > maxBytes) throw transferTooLargeError('upload', maxBytes);
          digest.update(chunk);
          if (head.length < HEAD_BYTES) head = Buffer.concat([head, chunk], Math.min(size, HEAD_BYTES));
          buffered.push(chunk);
          if (!file && inMemory + size <= MEMORY_BYTES) continue;
          if (!file) paths.push(path);
          file ??= await open(path, 'wx', 0o600);
          for (const part of buffered.splice(0)) await file.writeFile(part);
        }
      } finally {
        await file?.close();
      }
      if (!file) inMemory += size;
      return { size, head, hash: digest.digest('hex'), source: file ? path : Buffer.concat(buffered) };
    },
    async discard() {
      for (const path of paths.splice(0)) await rm(path, { force: true });
    },
  };
}
