/**
 * Disks that are stored on an Incus cluster. Each also has a folder in Berth's shared storage. The folder is created
 * before the disk and removed after it, so a disk never exists without its folder.
 */
import { mkdir } from 'node:fs/promises';
import { join } from 'node:path';
import { BerthError } from '../../lib/errors.js';
import { exists, ifPresent, removeTree, syncPath } from '../../lib/fs/files.js';
import type { DiskFolders } from '../host/disk-folders.js';
import type { IncusApi } from './api-client.js';
import type { IncusClusterInfo } from './cluster-info.js';
import type { DiskBackend } from './disk-backends.js';
import { diskLostError, markDiskCreated } from './disk-marker.js';

/** The reasons to archive a disk. A disk has at most one archive in progress for each. */
const PURPOSES = ['backup', 'export'] as const;

export interface ClusterFolders extends DiskFolders {
  /**
   * Streams a point-in-time copy of the disk, in the cluster's own export format. For a backup, it asks for the storage
   * pool's optimized format, because a plain tar writes out the holes of sparse files as zeros.
   */
  archive(id: string, purpose: (typeof PURPOSES)[number]): AsyncGenerator<Buffer>;
  /** Creates a disk and its folder from an archive. Throws if the cluster already has that disk. */
  unarchive(id: string, chunks: AsyncIterable<Buffer> | Iterable<Buffer>): Promise<void>;
}

interface ClusterAccess {
  api: IncusApi;
  backend: DiskBackend;
  ready(): Promise<IncusClusterInfo>;
}

/**
 * Creates the store of cluster disks. `getCluster` throws on a server with no cluster, so `has`, `usedMib` and `remove`
 * call it only for a disk that has a folder under `root`.
 */
export function createClusterFolders(root: string, getCluster: () => ClusterAccess): ClusterFolders {
  const path = (id: string): string => join(root, id);
  const nameOf = (id: string): string => getCluster().backend.nameOf(id);
  const locate = (name: string) => getCluster().backend.locate(name);
  const locateOrFail = (name: string) =>
    locate(name).then((found) => found ?? Promise.reject(diskLostError('that disk')));

  async function create(id: string): Promise<string> {
    await mkdir(path(id), { recursive: true, mode: 0o700 });
    await syncPath(root);
    return path(id);
  }

  return {
    root,
    path,
    create,
    has: async (id) => (await exists(path(id))) && !!(await locate(nameOf(id))),
    usedMib: async (id) => ((await exists(path(id))) ? getCluster().backend.usedMib(nameOf(id)) : 0),
    async copyDisk(from, to) {
      await getCluster().backend.copy(nameOf(from), nameOf(to));
      await markDiskCreated(path(to), (await locateOrFail(nameOf(to))).kind);
    },
    async remove(id) {
      if (!(await exists(path(id)))) return;
      const names = [nameOf(id), ...PURPOSES.map((purpose) => `${nameOf(id)}-${purpose}`)];
      await Promise.all(names.map(getCluster().backend.remove));
      await removeTree(path(id));
      await ifPresent(syncPath(root));
    },
    async *archive(id, purpose) {
      const { api, backend } = getCluster();
      // Export a temporary copy, because with most storage pools a direct export would read the disk while it is still
      // changing.
      const copy = `${nameOf(id)}-${purpose}`;
      await backend.remove(copy);
      try {
        await backend.copy(nameOf(id), copy);
        const { path: disk, target } = await locateOrFail(copy);
        const body = { name: purpose, compression_algorithm: 'none', optimized_storage: purpose === 'backup' };
        await api.change('POST', `${disk}/backups`, body, { target });
        yield* api.download(`${disk}/backups/${purpose}/export`, { target });
      } finally {
        await backend.remove(copy).catch(() => {});
      }
    },
    async unarchive(id, chunks) {
      const { api, backend, ready } = getCluster();
      const [name, { pool }] = [nameOf(id), await ready()];
      if (await locate(name)) {
        throw new BerthError({
          code: 'in_use',
          message: 'The cluster already has disks of this backup, which another server may be using.',
          fix: 'Restore with another BERTH_INCUS_PROJECT, or remove that project from the cluster.',
        });
      }
      await create(id);
      const placementHeaders = ['LXD', 'Incus'].map((product) => ({
        [`X-${product}-name`]: name,
        [`X-${product}-pool`]: pool.name,
      }));
      await api.upload(
        await backend.importPath(),
        Object.assign({ 'content-type': 'application/octet-stream' }, ...placementHeaders),
        chunks,
      );
      await markDiskCreated(path(id), (await locateOrFail(name)).kind);
    },
  };
}
