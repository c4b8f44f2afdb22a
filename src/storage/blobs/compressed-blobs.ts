import { rm, stat } from 'node:fs/promises';
import { join } from 'node:path';
import { Worker } from 'node:worker_threads';
import { LRUCache } from 'lru-cache';
import type { Logger } from 'pino';
import { ifPresent } from '../../lib/fs/files.js';
import type { BlobStore } from './blob-store.js';
import type { CompressJob } from './compress-worker.js';
import type { FileEntry } from './manifest.js';

const MIN_BYTES = 256;
const MAX_BYTES = 32e6;
const MAX_QUEUED = 200_000;
const IDLE_WORKER_MS = 10_000;

/** Extensions of files that are worth compressing even if their content is not UTF-8 text. */
const COMPRESSIBLE_BINARY = /\.(wasm|ttf|otf|eot|ico|bmp|html?|css|js|txt|csv|xml|json)$/i;

export type Encoding = 'br' | 'gzip';

/** The size of each compressed copy, or 0 where there is none. */
export type CompressedSizes = Record<Encoding, number>;

export function isCompressible(name: string, file: FileEntry): boolean {
  return file.size >= MIN_BYTES && file.size <= MAX_BYTES && (file.text || COMPRESSIBLE_BINARY.test(name));
}

/**
 * Keeps Brotli and gzip copies of blobs. One low-priority thread creates each copy once, and no request waits for it.
 */
export interface CompressedBlobs {
  path(hash: string, encoding: Encoding): string;
  /** Returns the cached result of `lookUp`, if any. */
  cachedSizes(hash: string): CompressedSizes | undefined;
  invalidate(hash: string): void;
  /** Reads the sizes of a blob's compressed copies. If they do not exist yet, queues the blob with high priority. */
  lookUp(hash: string): Promise<CompressedSizes>;
  /** Queues blobs that are likely to be requested, with low priority. */
  precompress(hashes: Iterable<string>): void;
  /** Removes a blob's copies. */
  remove(hash: string): Promise<void>;
  close(): Promise<void>;
}

export function createCompressedBlobs(options: { storage: string; blobs: BlobStore; log: Logger }): CompressedBlobs {
  const { storage, blobs, log } = options;
  const sizes = new LRUCache<string, CompressedSizes>({ max: 20_000 });
  const highPriority = new Set<string>();
  const lowPriority = new Set<string>();
  let worker: Worker | undefined;
  let current: string | undefined;
  let idleTimer: NodeJS.Timeout | undefined;
  let closed = false;

  const path = (hash: string, encoding: Encoding): string =>
    join(storage, 'compressed', hash.slice(0, 2), `${hash}.${encoding}`);

  function finishJob(failure: unknown): void {
    if (failure) log.warn({ hash: current, reason: String(failure) }, 'could not compress a file');
    if (current && !failure) sizes.delete(current);
    current = undefined;
    startNextJob();
  }

  function startWorker(): Worker {
    return new Worker(new URL('./compress-worker.js', import.meta.url))
      .on('message', finishJob)
      .on('error', (error) => {
        worker = undefined;
        finishJob(error);
      });
  }

  async function stopWorker(): Promise<void> {
    const stopping = worker;
    worker = undefined;
    await stopping?.terminate();
  }

  function startNextJob(): void {
    if (current || closed) return;
    clearTimeout(idleTimer);
    [current] = highPriority.size > 0 ? highPriority : lowPriority;
    if (!current) {
      idleTimer = setTimeout(stopWorker, IDLE_WORKER_MS).unref();
      return;
    }
    highPriority.delete(current);
    lowPriority.delete(current);
    worker ??= startWorker();
    const job: CompressJob = { source: blobs.path(current), br: path(current, 'br'), gzip: path(current, 'gzip') };
    worker.postMessage(job);
  }

  return {
    path,
    cachedSizes: (hash) => sizes.get(hash),
    invalidate: (hash) => void sizes.delete(hash),
    async lookUp(hash) {
      const [br, gzip] = await Promise.all([ifPresent(stat(path(hash, 'br'))), ifPresent(stat(path(hash, 'gzip')))]);
      const found = { br: br?.size ?? 0, gzip: gzip?.size ?? 0 };
      sizes.set(hash, found);
      if (!br || !gzip) {
        if (highPriority.size < MAX_QUEUED) highPriority.add(hash);
        startNextJob();
      }
      return found;
    },
    precompress(hashes) {
      for (const hash of hashes) if (lowPriority.size < MAX_QUEUED) lowPriority.add(hash);
      startNextJob();
    },
    async remove(hash) {
      for (const collection of [sizes, highPriority, lowPriority]) collection.delete(hash);
      await Promise.all([rm(path(hash, 'br'), { force: true }), rm(path(hash, 'gzip'), { force: true })]);
    },
    async close() {
      closed = true;
      clearTimeout(idleTimer);
      await stopWorker();
    },
  };
}
