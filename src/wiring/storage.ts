import type { Logger } from 'pino';
import { createCompressed } from '../blobs/compressed.js';
import { createManifests } from '../blobs/manifest.js';
import { openBlobStore } from '../blobs/store.js';
import { joinCluster } from '../cluster/cluster.js';
import { watchChanges } from '../db/changes.js';
import { openDatabase } from '../db/database.js';
import { startPostgres } from '../db/embedded/postgres.js';
import { createLocks, SILENCE_MS } from '../db/locks.js';
import { createVault } from '../db/vault.js';
import { createGit } from '../git/git.js';
import { openRepositories } from '../git/repositories.js';
import type { Addresses } from '../lib/addresses.js';
import type { Closers } from '../lib/closers.js';
import type { Config } from '../lib/config.js';
import { folderInUse, loadSecret, lockDataFolder } from '../lib/data-folder.js';
import { checkDataFolder, stampDataFolder } from '../lib/data-format.js';
import { fitToDescriptors } from '../lib/descriptors.js';
import { createMeters } from '../lib/meters.js';
import { openPieces } from '../publish/pieces.js';

export async function openStorage(config: Config, log: Logger, closers: Closers) {
  const { data, storage, databaseUrl, trustedProxies, balancers, place } = config;
  const limits = await fitToDescriptors(config.limits, log);
  await checkDataFolder(data);
  const lock = await lockDataFolder(data);
  if (!lock) throw folderInUse(data);
  closers.add(lock.release);

  const git = await createGit();
  const postgres = databaseUrl ? undefined : await startPostgres({ data, log });
  if (postgres) closers.add(postgres.stop);
  // A server that is paused in a transaction must not keep its rows from the others.
  const patience = place && { idle_in_transaction_session_timeout: SILENCE_MS };
  const connection = postgres?.connection ?? { connectionString: databaseUrl, ...patience };
  const database = await openDatabase({ connection, log });
  closers.add(database.close);
  await stampDataFolder(data);
  const changes = await watchChanges({ database, log });
  closers.add(changes.close);
  const locks = createLocks({ database, shared: !!place });
  closers.add(locks.close);
  const blobs = await openBlobStore(config);
  const compressed = createCompressed({ storage, blobs, log });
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
    leadsNow: cluster && (() => cluster.roster.isCurrent() && cluster.roster.role() === 'main'),
    locks,
    vault,
    blobs,
    pieces: await openPieces({ db, locks, blobs, storage, limits }),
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
