import type { Logger } from 'pino';
import type { Addresses } from '../config/addresses.js';
import type { Config } from '../config/config.js';
import { fitToOpenFileLimit } from '../config/open-file-limit.js';
import { createMeters } from '../core/quotas/meters.js';
import { openResumableUploads } from '../deploy/publish/resumable-uploads.js';
import type { CleanupStack } from '../lib/async/cleanup-stack.js';
import { openBlobStore } from '../storage/blobs/blob-store.js';
import { createCompressedBlobs } from '../storage/blobs/compressed-blobs.js';
import { createManifests } from '../storage/blobs/manifest.js';
import { dataFolderInUseError, loadSecret, lockDataFolder } from '../storage/data-folder/data-folder.js';
import { checkDataFolder, stampDataFolder } from '../storage/data-folder/data-format.js';
import { createLocks, LOCK_SESSION_TIMEOUT_MS } from '../storage/db/advisory-locks.js';
import { openChangeFeed } from '../storage/db/change-feed.js';
import { openDatabase } from '../storage/db/database.js';
import { startPostgres } from '../storage/db/embedded/postgres.js';
import { createVault } from '../storage/db/vault.js';
import { createGit } from '../storage/git/git.js';
import { openRepositories } from '../storage/git/repositories.js';
import { joinCluster } from '../storage/peers/cluster.js';

export async function openStorage(config: Config, log: Logger, closers: CleanupStack) {
  const { data, storage, databaseUrl, trustedProxies, balancers, peer } = config;
  const limits = await fitToOpenFileLimit(config.limits, log);
  await checkDataFolder(data);
  const lock = await lockDataFolder(data);
  if (!lock) throw dataFolderInUseError(data);
  closers.add(lock.release);

  const git = await createGit();
  const postgres = databaseUrl ? undefined : await startPostgres({ data, log });
  if (postgres) closers.add(postgres.stop);
  // A server that is paused in a transaction must not keep its rows from the others.
  const patience = peer && { idle_in_transaction_session_timeout: LOCK_SESSION_TIMEOUT_MS };
  const connection = postgres?.connection ?? { connectionString: databaseUrl, ...patience };
  const database = await openDatabase({ connection, log });
  closers.add(database.close);
  await stampDataFolder(data);
  const changes = await openChangeFeed({ database, log });
  closers.add(changes.close);
  const locks = createLocks({ database, shared: !!peer });
  closers.add(locks.close);
  const blobs = await openBlobStore(config);
  const compressedBlobs = createCompressedBlobs({ storage, blobs, log });
  closers.add(compressedBlobs.close);

  const { db } = database;
  const vault = createVault({ db, secret: await loadSecret(data, config.secret) });
  const cluster = await joinCluster(config, { database, changes, vault, log }, closers);
  const repositories = await openRepositories({ storage, git });
  return {
    db,
    prepared: database.prepared,
    changes: cluster?.changes ?? changes,
    cluster,
    holdsMainLease: cluster && (() => cluster.membership.isCurrent() && cluster.membership.role() === 'main'),
    locks,
    vault,
    blobs,
    resumableUploads: await openResumableUploads({ db, locks, blobs, storage, limits }),
    compressedBlobs,
    manifests: createManifests({ blobs }),
    git,
    repositories,
    diskPaths: { data, storage },
    trustedProxies,
    balancers,
    meters: createMeters(),
    limits,
    log,
  };
}

export type Storage = Awaited<ReturnType<typeof openStorage>> & { addresses: Addresses };
