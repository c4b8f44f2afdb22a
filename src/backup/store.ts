import { createManifests, type Manifests } from '../blobs/manifest.js';
import { type BlobStore, openBlobStore } from '../blobs/store.js';
import type { Database } from '../db/database.js';
import { createGit, type Git } from '../git/git.js';
import { openRepositories, type Repositories } from '../git/repositories.js';
import type { Config } from '../lib/config.js';
import { type AllDisks, openDisks } from '../machines/disks.js';
import { createImageStore } from '../machines/images/store.js';
import { openIncus } from '../machines/incus/incus.js';

/** All that a server keeps, as another process beside it reaches it. */
export interface Store {
  config: Config;
  database: Database;
  git: Git;
  repositories: Repositories;
  blobs: BlobStore;
  manifests: Manifests;
  disks: AllDisks;
}

export function disksOf(config: Config): AllDisks {
  return openDisks(config.data, openIncus(config, { images: createImageStore(config) }));
}

export async function openStore(config: Config, database: Database): Promise<Store> {
  const { storage } = config;
  const [git, blobs] = [await createGit(), await openBlobStore(config)];
  return {
    ...{ config, database, git, blobs },
    manifests: createManifests({ blobs }),
    repositories: await openRepositories({ storage, git }),
    disks: disksOf(config),
  };
}
