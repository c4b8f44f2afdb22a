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
import type { ServerContext } from './context.js';

/** The database, the stored files, and the connection to any other Berth servers that share them. */
export type Storage = Awaited<ReturnType<typeof openStorage>>;

/** Locks the data folder, starts or connects to Postgres, migrates it, and opens the blob store and the repositories. */
export async function openStorage({ config, log, cleanup }: ServerContext) {
  const { data, storage, databaseUrl, peer, limits } = config;
  await checkDataFolder(data);
  const lock = await lockDataFolder(data);
  if (!lock) throw dataFolderInUseError(data);
  cleanup.add(lock.release);

  const git = await createGit();
  const postgres = databaseUrl ? undefined : await startPostgres({ data, log });
  if (postgres) cleanup.add(postgres.stop);
  // With several servers, have Postgres end a transaction that sits idle. Otherwise a frozen server would keep its rows
  // locked, and block the others.
  const timeouts = peer && { idle_in_transaction_session_timeout: LOCK_SESSION_TIMEOUT_MS };
  const connection = postgres?.connection ?? { connectionString: databaseUrl, ...timeouts };
  const database = await openDatabase({ connection, log });
  cleanup.add(database.close);
  await stampDataFolder(data);
  const changes = await openChangeFeed({ database, log });
  cleanup.add(changes.close);
  const locks = createLocks({ database, shared: !!peer });
  cleanup.add(locks.close);
  const blobs = await openBlobStore({ storage, limits });
  const compressedBlobs = createCompressedBlobs({ storage, blobs, log });
  cleanup.add(compressedBlobs.close);

  const { db, prepared } = database;
  const vault = createVault({ db, secret: await loadSecret(data, config.secret) });
  const cluster = await joinCluster(config, { database, changes, vault, log }, cleanup);
  const repositories = await openRepositories({ storage, git });
  const manifests = createManifests({ blobs });
  return {
    db,
    prepared,
    changes: cluster?.changes ?? changes,
    cluster,
    locks,
    vault,
    blobs,
    compressedBlobs,
    manifests,
    git,
    repositories,
  };
}
