import type { Logger } from 'pino';
import { createCompressed } from '../blobs/compressed.js';
import { createManifests } from '../blobs/manifest.js';
import { openBlobStore } from '../blobs/store.js';
import { watchChanges } from '../db/changes.js';
import { openDatabase } from '../db/database.js';
import { startPostgres } from '../db/embedded/postgres.js';
import { createLocks } from '../db/locks.js';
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
  const { data, storage, databaseUrl, trustedProxies } = config;
  const limits = await fitToDescriptors(config.limits, log);
  await checkDataFolder(data);
  const lock = await lockDataFolder(data);
  if (!lock) throw folderInUse(data);
  closers.add(lock.release);

  const git = await createGit();
  const postgres = databaseUrl ? undefined : await startPostgres({ data, log });
  if (postgres) closers.add(postgres.stop);
  const database = await openDatabase({ connection: postgres?.connection ?? { connectionString: databaseUrl }, log });
  closers.add(database.close);
  await stampDataFolder(data);
  const changes = await watchChanges({ database, log });
  closers.add(changes.close);
  const locks = createLocks({ database });
  closers.add(locks.close);
  const blobs = await openBlobStore(config);
  const compressed = createCompressed({ storage, blobs, log });
  closers.add(compressed.close);

  const { db } = database;
  const vault = createVault({ db, secret: await loadSecret(data, config.secret) });
  const repositories = await openRepositories({ storage, git });
  return {
    db,
    prepared: database.prepared,
    changes,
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
    meters: createMeters(),
    limits,
    log,
  };
}

export type Storage = Awaited<ReturnType<typeof openStorage>> & { addresses: Addresses };
