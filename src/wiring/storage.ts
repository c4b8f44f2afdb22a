import type { Logger } from 'pino';
import { createCompressedBlobs } from '../blobs/compressed.js';
import { createManifests } from '../blobs/manifest.js';
import { openBlobStore } from '../blobs/store.js';
import { joinCluster } from '../cluster/cluster.js';
import { openChangeFeed } from '../db/changes.js';
import { openDatabase } from '../db/database.js';
import { startPostgres } from '../db/embedded/postgres.js';
import { createLocks, LOCK_SESSION_TIMEOUT_MS } from '../db/locks.js';
import { createVault } from '../db/vault.js';
import { createGit } from '../git/git.js';
import { openRepositories } from '../git/repositories.js';
import type { Addresses } from '../lib/addresses.js';
import type { CleanupStack } from '../lib/closers.js';
import type { Config } from '../lib/config.js';
import { dataFolderInUseError, loadSecret, lockDataFolder } from '../lib/data-folder.js';
import { checkDataFolder, stampDataFolder } from '../lib/data-format.js';
import { fitToOpenFileLimit } from '../lib/descriptors.js';
import { createMeters } from '../lib/meters.js';
import { openResumableUploads } from '../publish/pieces.js';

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
  const compressed = createCompressedBlobs({ storage, blobs, log });
  closers.add(compressed.close);

  const { db } = database;
  const vault = createVault({ db, secret: await loadSecret(data, config.secret) });
  const cluster = await joinCluster(config, { database, changes, vault, log }, closers);
  const repositories = await openRepositories({ storage, git });
  return {
    db,
    prepared: database.prepared,
    changes: cluster?.changes ?? changes,
    cluster,
    leadsNow: cluster && (() => cluster.membership.isCurrent() && cluster.membership.role() === 'main'),
    locks,
    vault,
    blobs,
    resumableUploads: await openResumableUploads({ db, locks, blobs, storage, limits }),
    compressed,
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
