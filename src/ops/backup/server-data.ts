import type { Config } from '../../config/config.js';
import { type AllDisks, createImageStore, openDisks, openIncus } from '../../machines/host-tools.js';
import { type BlobStore, openBlobStore } from '../../storage/blobs/blob-store.js';
import { createManifests, type Manifests } from '../../storage/blobs/manifest.js';
import { loadSecret } from '../../storage/data-folder/data-folder.js';
import type { Database } from '../../storage/db/database.js';
import { createVault } from '../../storage/db/vault.js';
import { createGit, type Git } from '../../storage/git/git.js';
import { openRepositories, type Repositories } from '../../storage/git/repositories.js';

/** Access to all of a server's stored data from a separate process, such as a backup or fsck. */
export interface ServerData {
  config: Config;
  database: Database;
  git: Git;
  repositories: Repositories;
  blobs: BlobStore;
  manifests: Manifests;
  disks: AllDisks;
}

/** Throws unless the server's secret can decrypt all of `rows`, which come from the `secrets` table. */
export async function assertSecretDecrypts(
  { config, database }: ServerData,
  rows: { name: string; sealed: Buffer }[],
): Promise<void> {
  const vault = createVault({ db: database.db, secret: await loadSecret(config.data, config.secret) });
  for (const { name, sealed } of rows) vault.unseal(name, sealed);
}

export function openDisksForConfig(config: Config): AllDisks {
  return openDisks(config.data, openIncus(config, { images: createImageStore(config) }));
}

export async function openServerData(config: Config, database: Database): Promise<ServerData> {
  const { storage } = config;
  const [git, blobs] = [await createGit(), await openBlobStore(config)];
  return {
    ...{ config, database, git, blobs },
    manifests: createManifests({ blobs }),
    repositories: await openRepositories({ storage, git }),
    disks: openDisksForConfig(config),
  };
}
