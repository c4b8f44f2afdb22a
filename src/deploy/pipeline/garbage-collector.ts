import type { Logger } from 'pino';
import type { Limits } from '../../config/limits.js';
import { createKeyedQueue } from '../../lib/async/concurrency.js';
import type { Workloads } from '../../machines/index.js';
import { BLOBS_LOCK, type BlobStore } from '../../storage/blobs/blob-store.js';
import type { CompressedBlobs } from '../../storage/blobs/compressed-blobs.js';
import type { Manifests } from '../../storage/blobs/manifest.js';
import { referencedBlobs } from '../../storage/blobs/references.js';
import type { Locks } from '../../storage/db/advisory-locks.js';
import type { Db } from '../../storage/db/schema.js';
import type { Repositories } from '../../storage/git/repositories.js';
import { deployLockName } from './deploy-job.js';

/**
 * After each collection, the collector pauses for `factor` times as long as it took, within `minMs` and `maxMs`. So a
 * small server collects often, and a large one rarely.
 */
const PAUSE = { factor: 100, minMs: 300_000, maxMs: 3_600_000 };
/**
 * Blobs are kept this much longer than necessary, to allow for clock skew between the database and the disk, and for
 * responses that are still being sent.
 */
const GRACE_MS = 600_000;
const BATCH_SIZE = 200;
const UNUSED_CACHE_MS = 30 * 86_400_000;

/** Removes releases, blobs, volumes and caches that no app needs. It is safe to run during deploys. */
export interface GarbageCollector {
  /** Deletes an app's old releases and their deploy logs. The caller must hold the app's deploy lock. */
  pruneReleases(appId: string): Promise<void>;
  /**
   * Removes unreferenced blobs, unused build caches and the volumes of removed apps. Resolves to the total size of
   * those blobs. With `dryRun`, it only measures them.
   */
  collect(dryRun: boolean): Promise<number>;
  /** Starts collecting periodically. */
  start(): void;
  close(): Promise<void>;
}

interface Options {
  db: Db;
  locks: Locks;
  blobs: BlobStore;
  manifests: Manifests;
  compressedBlobs: CompressedBlobs;
  workloads: Workloads;
  repositories: Repositories;
  limits: Limits;
  log: Logger;
}

/**
 * Creates the garbage collector. It must never remove a blob that a running deploy needs, and there are two kinds:
 *
 * Blobs reused from the live release stay referenced, because the deploy lock stops that release from being pruned.
 *
 * All others have been written or touched since the deploy began. So only blobs older than every running deploy are
 * removed, and their age is checked while no deploy is writing.
 */
export function createGarbageCollector({
  db,
  locks,
  blobs,
  manifests,
  compressedBlobs,
  workloads,
  repositories,
  limits,
  log,
}: Options): GarbageCollector {
  const oneAtATime = createKeyedQueue();
  const stopping = new AbortController();
  let timer: NodeJS.Timeout | undefined;

  async function collectBlobs(dryRun: boolean): Promise<number> {
    const now = Date.now();
    const oldestDeploy = await db
      .selectFrom('releases')
      .select('created_at')
      .where('state', '=', 'deploying')
      .orderBy('created_at')
      .executeTakeFirst();
    const cutoff = Math.min(now, oldestDeploy?.created_at.getTime() ?? now) - GRACE_MS;
    const releases = await db.selectFrom('releases').select(['manifest', 'bundle']).distinct().execute();
    const needed = await referencedBlobs(manifests, releases, stopping.signal);
    let bytes = 0;
    async function sweep(hashes: string[]): Promise<void> {
      for (const hash of hashes) {
        const size = await blobs.sizeIfUntouched(hash, cutoff);
        bytes += size ?? 0;
        if (size === undefined || dryRun) continue;
        await compressedBlobs.remove(hash);
        await blobs.remove(hash);
      }
    }
    for await (const listed of blobs.list()) {
      const unneeded = listed.filter((hash) => !needed.has(hash));
      // If a deploy is writing blobs, this batch is skipped until the next collection.
      while (unneeded.length > 0 && !stopping.signal.aborted) {
        const batch = unneeded.splice(0, BATCH_SIZE);
        await locks.tryWithExclusiveLock(BLOBS_LOCK, () => sweep(batch));
      }
    }
    return bytes;
  }

  async function collectVolumes(): Promise<void> {
    const { caches, data } = await workloads.volumes.removable();
    for (const appId of new Set([...caches, ...data])) {
      await locks.tryWithLock(deployLockName(appId), async () => {
        const [app, machine, recent] = await Promise.all([
          db.selectFrom('apps').select('id').where('id', '=', appId).executeTakeFirst(),
          db
            .selectFrom('machines')
            .select('purpose')
            .where('app_id', '=', appId)
            .orderBy('purpose', 'desc')
            .executeTakeFirst(),
          db
            .selectFrom('releases')
            .select('number')
            .where('app_id', '=', appId)
            .where('created_at', '>', new Date(Date.now() - UNUSED_CACHE_MS))
            .executeTakeFirst(),
        ]);
        // A missing app row is not enough reason to delete a volume, because the database could be an old backup or the
        // wrong one. The volume must also have been marked for removal on disk.
        if (!app && !machine && data.includes(appId)) await workloads.volumes.remove(appId);
        else if (!recent && machine?.purpose !== 'build') await workloads.volumes.caches.remove(appId);
      });
    }
  }

  function collect(dryRun: boolean): Promise<number> {
    return oneAtATime.run('', async () => {
      const apps = new Set((await db.selectFrom('apps').select('id').execute()).map(({ id }) => id));
      if (!dryRun) await Promise.all([collectVolumes(), blobs.sweep(), repositories.sweep(apps)]);
      return collectBlobs(dryRun);
    });
  }

  async function collectAndReschedule(): Promise<void> {
    const began = Date.now();
    await collect(false).catch(
      (error: unknown) => stopping.signal.aborted || log.warn({ err: error }, 'could not collect unused files'),
    );
    const pause = Math.min(PAUSE.maxMs, Math.max(PAUSE.minMs, PAUSE.factor * (Date.now() - began)));
    if (!stopping.signal.aborted) timer = setTimeout(collectAndReschedule, pause).unref();
  }

  return {
    collect,
    start() {
      timer = setTimeout(collectAndReschedule, PAUSE.minMs).unref();
    },
    async pruneReleases(appId) {
      const newest = db
        .selectFrom('releases')
        .select('number')
        .where('app_id', '=', appId)
        .orderBy('number', 'desc')
        .limit(limits.releases);
      const live = db
        .selectFrom('apps')
        .select('live_release')
        .where('id', '=', appId)
        .where('live_release', 'is not', null);
      await db
        .with('gone', (query) =>
          query
            .deleteFrom('releases')
            .where('app_id', '=', appId)
            .where('number', 'not in', newest)
            .where('number', 'not in', newest.where('state', '=', 'ready'))
            .where('number', 'not in', live)
            .returning('number'),
        )
        .deleteFrom('logs')
        .where('app_id', '=', appId)
        .where('stream', '<>', 'run')
        .where('release', 'in', (query) => query.selectFrom('gone').select('number'))
        .execute();
    },
    async close() {
      clearTimeout(timer);
      stopping.abort();
      await oneAtATime.idle();
    },
  };
}
