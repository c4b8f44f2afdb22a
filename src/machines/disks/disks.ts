import { readdir } from 'node:fs/promises';
import { ifPresent } from '../../lib/fs/files.js';
import type { Runtime } from '../drivers/driver.js';
import { createDiskFolders, type DiskFolders } from '../host/disk-folders.js';
import type { ClusterFolders } from '../incus/cluster-disks.js';
import type { Incus } from '../incus/incus.js';

/**
 * The disks of one kind (machine disks, app volumes or build caches), whether they are on this host or on an Incus
 * cluster.
 */
export interface Disks extends Pick<DiskFolders, 'usedMib' | 'remove'> {
  local: DiskFolders;
  cluster: ClusterFolders;
  /** Returns the folders in which a runtime stores these disks. */
  forRuntime(runtime: Runtime): DiskFolders;
  /** Lists every disk that has a folder, with the folder's path. */
  list(): Promise<{ id: string; path: string }[]>;
}

/** The disks of machines and snapshots, the volumes of apps, and the caches of builds. */
export type AllDisks = Record<'machines' | 'volumes' | 'caches', Disks>;

function combineDisks(local: DiskFolders, cluster: ClusterFolders): Disks {
  const listFolders = async ({ root, path }: DiskFolders) =>
    ((await ifPresent(readdir(root))) ?? []).map((id) => ({ id, path: path(id) }));
  return {
    local,
    cluster,
    forRuntime: (runtime) => (runtime === 'incus' ? cluster : local),
    list: async () => [...(await listFolders(local)), ...(await listFolders(cluster))],
    usedMib: async (id) => (await local.usedMib(id)) + (await cluster.usedMib(id)),
    async remove(id) {
      await local.remove(id);
      await cluster.remove(id);
    },
  };
}

export function openDisks(data: string, { folders }: Incus): AllDisks {
  return {
    machines: combineDisks(createDiskFolders({ data }), folders.machines),
    volumes: combineDisks(createDiskFolders({ data, kind: 'volumes' }), folders.data),
    caches: combineDisks(createDiskFolders({ data, kind: 'build-caches' }), folders.caches),
  };
}
