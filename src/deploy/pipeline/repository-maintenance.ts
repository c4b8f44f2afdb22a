import type { Logger } from 'pino';
import { type Limits, limitsFor } from '../../config/limits.js';
import type { Caller } from '../../core/accounts/caller.js';
import type { App, Apps } from '../../core/apps/apps.js';
import { checkStorageQuota } from '../../core/quotas/storage-quota.js';
import { createKeyedQueue } from '../../lib/async/concurrency.js';
import { BerthError } from '../../lib/errors.js';
import { formatBytes } from '../../lib/text/units.js';
import type { BlobStore } from '../../storage/blobs/blob-store.js';
import type { Db } from '../../storage/db/schema.js';
import type { Repositories } from '../../storage/git/repositories.js';

const REPACK_DELAY_MS = 60_000;

/** Tracks the sizes of git repositories, and repacks them in the background so that pushes do not wait for a repack. */
export interface RepositoryMaintenance {
  /**
   * Throws if storing `bytes` more would exceed the app's limit on git history or its owner's storage quota, or if the
   * server's disk is nearly full. If the app does not exist yet, the caller's quota applies.
   */
  checkRoom(caller: Caller, app: App | undefined, bytes: number): Promise<void>;
  /** Adds newly stored bytes to the repository's size, and schedules a repack. */
  recordWrite(appId: string, bytes: number): Promise<void>;
  close(): Promise<void>;
}

export function createRepositoryMaintenance(options: {
  db: Db;
  apps: Apps;
  blobs: Pick<BlobStore, 'room'>;
  repositories: Repositories;
  limits: Limits;
  log: Logger;
}): RepositoryMaintenance {
  const { db, apps, repositories, limits, log } = options;
  const scheduled = new Map<string, NodeJS.Timeout>();
  const oneAtATime = createKeyedQueue();
  const stopping = new AbortController();

  async function repack(appId: string): Promise<void> {
    scheduled.delete(appId);
    try {
      await apps.reload(appId);
      await apps.recordRepositorySize(appId, { total: await repositories.repack(appId, stopping.signal) });
    } catch (error) {
      if (!stopping.signal.aborted && !(error instanceof BerthError))
        log.warn({ err: error, appId }, 'could not tidy a repository');
    }
  }

  return {
    async checkRoom(caller, app, bytes) {
      await options.blobs.room.check();
      const maxBytes = limitsFor(caller, limits).repository;
      if (Number(app?.repository_bytes ?? 0) + bytes <= maxBytes)
        return checkStorageQuota(db, app?.owner_id ?? caller.accountId, bytes);
      throw new BerthError({
        code: 'limit',
        message: `This would take the app's git history past ${formatBytes(maxBytes)}, which is the limit.`,
        fix: 'Remove the app and push a shorter history, or ask the operator to raise BERTH_LIMIT_REPOSITORY.',
      });
    },
    async recordWrite(appId, bytes) {
      await apps.recordRepositorySize(appId, { add: bytes });
      if (!scheduled.has(appId))
        scheduled.set(appId, setTimeout(() => oneAtATime.run('', () => repack(appId)), REPACK_DELAY_MS).unref());
    },
    async close() {
      for (const timer of scheduled.values()) clearTimeout(timer);
      stopping.abort();
      await oneAtATime.idle();
    },
  };
}
