/**
 * A restore puts a marker file in each folder that it fills, and removes it on success. If the restore fails or is
 * killed, the marker shows that the folder holds partial output, which is safe to delete, and not a real server's data.
 */
import { mkdir, readdir, rm, rmdir } from 'node:fs/promises';
import { join } from 'node:path';
import type { Config } from '../../config/config.js';
import { exists, ifPresent, removeTree, syncPath, writeDurably } from '../../lib/fs/files.js';
import { FORMAT_FILE, RESTORE_MARKER_FILE } from '../../storage/data-folder/data-format.js';
import { clearStalePostgres } from '../../storage/db/embedded/data-directory.js';
import { openDisksForConfig } from './server-data.js';

type RestoreFolders = Pick<Config, 'data' | 'storage'>;

export async function markRestoreStarted({ data, storage }: RestoreFolders): Promise<void> {
  for (const folder of [data, storage]) {
    await mkdir(folder, { recursive: true, mode: 0o700 });
    await writeDurably(join(folder, RESTORE_MARKER_FILE), '');
  }
}

export async function markRestoreFinished({ data, storage }: RestoreFolders): Promise<void> {
  for (const folder of [storage, data]) {
    await rm(join(folder, RESTORE_MARKER_FILE), { force: true });
    await syncPath(folder);
  }
}

export function hasUnfinishedRestore(folder: string): Promise<boolean> {
  return exists(join(folder, RESTORE_MARKER_FILE));
}

/** Removes what an unfinished restore wrote, and nothing else. Call this with the data folder locked. */
export async function discardUnfinishedRestore(config: Config): Promise<void> {
  const { data, storage } = config;
  if (!(await hasUnfinishedRestore(data))) return;
  const { machines, volumes } = openDisksForConfig(config);
  // Remove disks through their disk stores, because their files belong to subordinate ids or are on the cluster.
  // Cluster disks are listed in the storage folder, which a live server may be using, so remove them only if that
  // folder has the restore marker too.
  const onCluster = (await hasUnfinishedRestore(storage)) ? [machines.cluster, volumes.cluster] : [];
  for (const folders of [machines.local, volumes.local, ...onCluster])
    for (const id of (await ifPresent(readdir(folders.root))) ?? []) await folders.remove(id);
  for (const name of ['postgres', 'postgres.new']) await ifPresent(clearStalePostgres(join(data, name)));
  for (const name of ['postgres', 'postgres.new', 'machines', 'volumes', 'secret', FORMAT_FILE])
    await removeTree(join(data, name));
  if (await hasUnfinishedRestore(storage)) {
    for (const name of ['blobs', 'images', 'incus', 'repositories', 'pieces', 'scratch', RESTORE_MARKER_FILE])
      await removeTree(join(storage, name));
    // Errors are ignored, because the folder may be a mount point or contain other files, and should then stay.
    await rmdir(storage).catch(() => {});
  }
  await rm(join(data, RESTORE_MARKER_FILE), { force: true });
}
