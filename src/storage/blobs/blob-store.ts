import { createHash } from 'node:crypto';
import { type FileHandle, mkdir, open, readdir, readFile, rename, rm, stat, utimes } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import type { Limits } from '../../config/limits.js';
import { createDiskSpaceGuard, type DiskSpaceGuard } from '../../lib/fs/disk-space.js';
import { exists, ifPresent, randomName, sweepFolder, syncPath } from '../../lib/fs/files.js';
import { type BulkWriter, startBulkWriter } from './bulk-writer.js';

/**
 * The name of the lock that stops the garbage collector from removing a blob that a deploy is about to reuse. Writers
 * take it in shared mode, and the collector in exclusive mode.
 */
export const BLOBS_LOCK = 'blobs';
const ABANDONED_AFTER_SECONDS = 86_400;
/**
 * The first this many blobs of a batch are written and synced one by one. The rest go to a worker thread that syncs the
 * whole file system once, which is cheaper for a large batch.
 */
const BULK_THRESHOLD = 200;

/**
 * Writes blobs and returns their hashes. The blobs may not exist until the batch has ended, so nothing may refer to
 * them before then.
 */
export interface BlobBatch {
  put(content: Buffer): Promise<string>;
  putStream(chunks: AsyncIterable<Buffer>): Promise<string>;
}

/** Stores file contents, each once under its SHA-256. A blob that exists is always complete. */
export interface BlobStore {
  /** Guards the free space on the disk that holds the blobs and the repositories. */
  room: DiskSpaceGuard;
  path(hash: string): string;
  read(hash: string): Promise<Buffer>;
  size(hash: string): Promise<number>;
  /** Runs `write` with a new batch. Resolves once every blob in the batch is synced to disk. */
  inBatch<T>(write: (batch: BlobBatch) => Promise<T>): Promise<T>;
  /** Yields the hashes of all blobs, in one array for each of the store's subfolders. */
  list(): AsyncGenerator<string[]>;
  /** Returns a blob's size, or undefined if it is missing or has been written or touched since `time`. */
  sizeIfUntouched(hash: string, time: number): Promise<number | undefined>;
  remove(hash: string): Promise<void>;
  /** Returns an unused path for a temporary file, on the same file system as the blobs. */
  scratchPath(): string;
  /** Removes temporary files that a crash left behind. */
  sweep(): Promise<void>;
}

export async function openBlobStore({
  storage,
  limits,
}: {
  storage: string;
  limits: Pick<Limits, 'diskReserve'>;
}): Promise<BlobStore> {
  const root = join(storage, 'blobs');
  const scratch = join(storage, 'scratch');
  await mkdir(scratch, { recursive: true, mode: 0o700 });
  if (!(await exists(join(root, 'ff')))) {
    for (let shard = 0; shard < 256; shard++) {
      await mkdir(join(root, shard.toString(16).padStart(2, '0')), { recursive: true, mode: 0o700 });
    }
    await Promise.all([syncPath(root), syncPath(storage)]);
  }

  const room = createDiskSpaceGuard(storage, limits.diskReserve);
  const path = (hash: string): string => join(root, hash.slice(0, 2), hash);
  const scratchPath = (): string => join(scratch, randomName());

  /**
   * Stores one blob atomically. `fill` writes the content to a temporary file and returns its hash. The file is synced,
   * and only then renamed to that hash.
   */
  async function store(fill: (file: FileHandle) => Promise<string>): Promise<string> {
    const tempPath = scratchPath();
    const file = await open(tempPath, 'wx', 0o400);
    try {
      const hash = await fill(file);
      await file.datasync();
      await rename(tempPath, path(hash));
      return hash;
    } catch (error) {
      await rm(tempPath, { force: true });
      throw error;
    } finally {
      await file.close();
    }
  }

  async function inBatch<T>(write: (batch: BlobBatch) => Promise<T>): Promise<T> {
    // The folders to sync when the batch ends. A folder is included even if its blob already existed, because another
    // deploy may have just written that blob and not synced the folder yet.
    const folders = new Set<string>();
    const markForSync = (hash: string): string => {
      folders.add(dirname(path(hash)));
      return hash;
    };
    let [count, ended] = [0, false];
    let bulk: BulkWriter | undefined;
    const batch: BlobBatch = {
      async put(content) {
        if (ended) throw new Error('the batch has ended');
        const hash = createHash('sha256').update(content).digest('hex');
        if (++count > BULK_THRESHOLD) {
          bulk ??= startBulkWriter(scratchPath());
          await bulk.add(path(hash), content);
          return markForSync(hash);
        }
        const now = new Date();
        const touched = await ifPresent(utimes(path(hash), now, now).then(() => true));
        if (!touched) await store((file) => file.writeFile(content).then(() => hash));
        return markForSync(hash);
      },
      async putStream(chunks) {
        const hash = await store(async (file) => {
          const digest = createHash('sha256');
          for await (const chunk of room.guard(chunks)) {
            digest.update(chunk);
            await file.writeFile(chunk);
          }
          return digest.digest('hex');
        });
        return markForSync(hash);
      },
    };
    try {
      const result = await write(batch);
      await bulk?.finish();
      await Promise.all([...folders].map(syncPath));
      return result;
    } finally {
      ended = true;
      await bulk?.close();
    }
  }

  return {
    room,
    path,
    read: (hash) => readFile(path(hash)),
    size: async (hash) => (await stat(path(hash))).size,
    inBatch,
    async *list() {
      for (const shard of await readdir(root)) {
        if (/^[0-9a-f]{2}$/.test(shard))
          yield (await readdir(join(root, shard))).filter((name) => /^[0-9a-f]{64}$/.test(name));
      }
    },
    async sizeIfUntouched(hash, time) {
      const found = await ifPresent(stat(path(hash)));
      return found && found.mtimeMs < time ? found.size : undefined;
    },
    remove: (hash) => rm(path(hash), { force: true }),
    scratchPath,
    sweep: () => sweepFolder(scratch, ABANDONED_AFTER_SECONDS),
  };
}
