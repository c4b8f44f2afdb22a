import { mkdir, open, rename, rm, stat } from 'node:fs/promises';
import { join } from 'node:path';
import { addAbortSignal, type Readable } from 'node:stream';
import { sql } from 'kysely';
import type { Limits } from '../../config/limits.js';
import { lockAccountRow } from '../../core/accounts/account-lock.js';
import type { Caller } from '../../core/accounts/caller.js';
import { siteTooLargeError } from '../../core/quotas/limit-errors.js';
import { checkStorageQuota } from '../../core/quotas/storage-quota.js';
import { BerthError, UsageError } from '../../lib/errors.js';
import { hashOfFile, ifPresent, syncPath } from '../../lib/fs/files.js';
import type { BlobStore } from '../../storage/blobs/blob-store.js';
import type { Locks } from '../../storage/db/advisory-locks.js';
import type { Db } from '../../storage/db/schema.js';

export interface ResumableUploadState {
  hash: string;
  /** The number of bytes that the server has, which is the offset to resume from. */
  received: number;
  complete: boolean;
}

export interface UploadChunk {
  hash: string;
  /** The size of the whole file. */
  size: number;
  offset: number;
  input: Readable;
  signal: AbortSignal;
}

/** Stores file contents that are uploaded by hash before a publish. Each caller sees only their own uploads. */
export interface ResumableUploads {
  state(caller: Caller, hash: string): Promise<ResumableUploadState>;
  /**
   * Appends a chunk to an upload. If the connection breaks, the bytes that have arrived are kept. The upload is
   * complete once all of its bytes have arrived and their SHA-256 matches `hash`.
   */
  put(caller: Caller, upload: UploadChunk): Promise<ResumableUploadState>;
  /**
   * Returns the uploads among `hashes` that have been started. `source` is the file's path, and is set only for
   * complete uploads.
   */
  find(caller: Caller, hashes: string[]): Promise<Map<string, { size: number; source?: string }>>;
  /** Deletes uploads. Call this once their contents have been published. */
  release(caller: Caller, hashes: string[]): Promise<void>;
  /** Removes uploads that have not been touched within the time limit. */
  sweep(): Promise<void>;
}

/**
 * Returns the key that a caller's uploads are stored under. A caller who is restricted to one app gets a separate key.
 */
const holderOf = ({ accountId, onlyApp }: Caller): string => [accountId, onlyApp?.id].filter(Boolean).join('_');
const sizeOf = async (path: string): Promise<number | undefined> => (await ifPresent(stat(path)))?.size;

export async function openResumableUploads(options: {
  db: Db;
  locks: Locks;
  blobs: Pick<BlobStore, 'room'>;
  storage: string;
  limits: Limits;
}): Promise<ResumableUploads> {
  const { db, locks, blobs, storage, limits } = options;
  const root = join(storage, 'pieces');
  await mkdir(root, { recursive: true, mode: 0o700 });
  const pathOf = (holder: string, hash: string): string => join(root, `${holder}_${hash}`);
  const writers = new Map<string, AbortController>();

  async function stateAt(path: string, hash: string): Promise<ResumableUploadState> {
    const completeSize = await sizeOf(path);
    return {
      hash,
      received: completeSize ?? (await sizeOf(`${path}.part`)) ?? 0,
      complete: completeSize !== undefined,
    };
  }

  /** Records an upload. Its whole size counts against the storage quota from the first byte. */
  function reserve(caller: Caller, { hash, size }: UploadChunk): Promise<void> {
    if (size > limits.site) throw siteTooLargeError(limits.site);
    return db.transaction().execute(async (trx) => {
      const row = {
        holder: holderOf(caller),
        hash,
        account_id: caller.accountId,
        size: `${size}`,
        touched_at: new Date(),
      };
      await lockAccountRow(trx, caller.accountId);
      await trx
        .insertInto('pieces')
        .values(row)
        .onConflict((conflict) => conflict.columns(['holder', 'hash']).doUpdateSet(row))
        .execute();
      await checkStorageQuota(trx, caller.accountId, 0);
    });
  }

  async function append(path: string, { hash, size, offset, input }: UploadChunk, signal: AbortSignal): Promise<void> {
    const part = `${path}.part`;
    const file = await open(part, 'a', 0o600);
    let length = offset;
    try {
      // Discard anything past `offset`. More of an interrupted upload may have arrived after the client asked where to
      // resume.
      await file.truncate(offset);
      for await (const chunk of blobs.room.guard(addAbortSignal(signal, input))) {
        length += chunk.length;
        if (length > size) break;
        await file.writeFile(chunk);
      }
      await file.datasync();
    } finally {
      await file.close();
    }
    if (length < size) return;
    if (length === size && (await hashOfFile(part)) === hash) return rename(part, path);
    await rm(part);
    const message = 'What was sent does not have that hash and size, and has been thrown away.';
    throw new BerthError({
      code: 'wrong_hash',
      message,
      fix: 'If the file has changed, hash it again. Send it from its start.',
    });
  }

  async function remove(rows: { holder: string; hash: string }[]): Promise<void> {
    for (const { holder, hash } of rows)
      await Promise.all(['', '.part'].map((ending) => rm(pathOf(holder, hash) + ending, { force: true })));
  }

  const hashIn = (hashes: string[]) => sql<boolean>`hash = any(${hashes})`;

  return {
    state: (caller, hash) => stateAt(pathOf(holderOf(caller), hash), hash),
    async put(caller, upload) {
      const { hash, offset, size } = upload;
      if (offset > size)
        throw new UsageError({
          message: `A file of ${size} bytes has no byte ${offset}.`,
          fix: 'Give its whole size.',
        });
      const path = pathOf(holderOf(caller), hash);
      // Abort any earlier request for this upload. A client that resumes may have left a dead connection, which would
      // hold the lock until it timed out.
      const controller = new AbortController();
      writers.get(path)?.abort();
      writers.set(path, controller);
      const signal = AbortSignal.any([upload.signal, controller.signal]);
      try {
        return await locks.withLock(`piece ${holderOf(caller)} ${hash}`, { signal }, async () => {
          const before = await stateAt(path, hash);
          if (before.complete) return before;
          if (offset > before.received) {
            const message = `The server has ${before.received} bytes of it, not ${offset}.`;
            throw new BerthError({
              code: 'wrong_offset',
              message,
              fix: 'Resume from that offset.',
              data: { ...before },
            });
          }
          await blobs.room.check(size - offset);
          await reserve(caller, upload);
          await append(path, upload, signal);
          await syncPath(root);
          return stateAt(path, hash);
        });
      } finally {
        if (writers.get(path) === controller) writers.delete(path);
      }
    },
    async find(caller, hashes) {
      const holder = holderOf(caller);
      const found = new Map<string, { size: number; source?: string }>();
      const rows = await db
        .selectFrom('pieces')
        .select('hash')
        .where('holder', '=', holder)
        .where(hashIn(hashes))
        .execute();
      for (const { hash } of rows) {
        const { received: size, complete } = await stateAt(pathOf(holder, hash), hash);
        found.set(hash, { size, source: complete ? pathOf(holder, hash) : undefined });
      }
      return found;
    },
    async release(caller, hashes) {
      const own = db.deleteFrom('pieces').where('holder', '=', holderOf(caller)).where(hashIn(hashes));
      await remove(await own.returning(['holder', 'hash']).execute());
    },
    async sweep() {
      const before = new Date(Date.now() - limits.uploadTime * 1000);
      const stale = await db.selectFrom('pieces').select(['holder', 'hash']).where('touched_at', '<', before).execute();
      await remove(stale);
      await db.deleteFrom('pieces').where('touched_at', '<', before).execute();
    },
  };
}
