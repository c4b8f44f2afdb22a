/* A restore marks the folders that it fills, so that if it fails or is killed, what it wrote can be told from a server's data. */
import { mkdir, readdir, rm, rmdir } from 'node:fs/promises';
import { join } from 'node:path';
import { clearLeftovers } from '../db/embedded/cluster.js';
import type { Config } from '../lib/config.js';
import { RESTORING, STAMP } from '../lib/data-format.js';
import { exists, ifPresent, removeTree, syncPath, writeDurably } from '../lib/files.js';
import { disksOf } from './store.js';

type Places = Pick<Config, 'data' | 'storage'>;

export async function markUnfinished({ data, storage }: Places): Promise<void> {
  for (const folder of [data, storage]) {
    await mkdir(folder, { recursive: true, mode: 0o700 });
    await writeDurably(join(folder, RESTORING), '');
  }
}

export async function markFinished({ data, storage }: Places): Promise<void> {
  for (const folder of [storage, data]) {
    await rm(join(folder, RESTORING), { force: true });
    await syncPath(folder);
  }
}

export function isUnfinished(folder: string): Promise<boolean> {
  return exists(join(folder, RESTORING));
}

/** Removes what an unfinished restore wrote, and nothing else. Call it with the data folder locked. */
export async function discardUnfinished(config: Config): Promise<void> {
  const { data, storage } = config;
  if (!(await isUnfinished(data))) return;
  const { machines, volumes } = disksOf(config);
  // An ordinary user cannot remove a disk's files by hand. A cluster's are listed in the storage, which may be a server's.
  const onCluster = (await isUnfinished(storage)) ? [machines.cluster, volumes.cluster] : [];
  for (const folders of [machines.local, volumes.local, ...onCluster])
    for (const id of (await ifPresent(readdir(folders.root))) ?? []) await folders.remove(id);
  for (const name of ['postgres', 'postgres.new']) await ifPresent(clearLeftovers(join(data, name)));
  for (const name of ['postgres', 'postgres.new', 'machines', 'volumes', 'secret', STAMP])
    await removeTree(join(data, name));
  if (await isUnfinished(storage)) {
    for (const name of ['blobs', 'images', 'incus', 'repositories', 'pieces', 'scratch', RESTORING])
      await removeTree(join(storage, name));
    // It stays if it is a mount point, or has something else in it.
    await rmdir(storage).catch(() => {});
  }
  await rm(join(data, RESTORING), { force: true });
}
