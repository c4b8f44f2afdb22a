import { readdir } from 'node:fs/promises';
import { ifPresent } from '../lib/files.js';
import type { Runtime } from './drivers/driver.js';
import { createFolders, type Folders } from './folders.js';
import type { ClusterFolders } from './incus/folders.js';
import type { Incus } from './incus/incus.js';

/** The disks of one kind, whether they are on this host or on a cluster. */
export interface Disks extends Pick<Folders, 'usedMib' | 'remove'> {
  local: Folders;
  cluster: ClusterFolders;
  /** Returns the folders in which a runtime stores these disks. */
  of(runtime: Runtime): Folders;
  /** Lists every disk that has a folder, with the folder's path. */
  list(): Promise<{ id: string; path: string }[]>;
}

/** The disks of machines and snapshots, the volumes of apps, and the caches of builds. */
export type AllDisks = Record<'machines' | 'volumes' | 'caches', Disks>;

function inEither(local: Folders, cluster: ClusterFolders): Disks {
  const listed = async ({ root, path }: Folders) =>
    ((await ifPresent(readdir(root))) ?? []).map((id) => ({ id, path: path(id) }));
  return {
    local,
    cluster,
    of: (runtime) => (runtime === 'incus' ? cluster : local),
    list: async () => [...(await listed(local)), ...(await listed(cluster))],
    usedMib: async (id) => (await local.usedMib(id)) + (await cluster.usedMib(id)),
    async remove(id) {
      await local.remove(id);
      await cluster.remove(id);
    },
  };
}

export function openDisks(data: string, { folders }: Incus): AllDisks {
  return {
    machines: inEither(createFolders({ data }), folders.machines),
    volumes: inEither(createFolders({ data, kind: 'volumes' }), folders.data),
    caches: inEither(createFolders({ data, kind: 'build-caches' }), folders.caches),
  };
}
