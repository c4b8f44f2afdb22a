/**
 * Disks that are stored on a cluster. Each also has a folder in the shared storage, which is created before the disk
 * and removed after it.
 */
import { mkdir } from 'node:fs/promises';
import { join } from 'node:path';
import { BerthError } from '../../lib/errors.js';
import { exists, ifPresent, removeTree, syncPath } from '../../lib/files.js';
import type { Folders } from '../folders.js';
import type { Api } from './api.js';
import { lost, markMade } from './marks.js';
import type { Shelf } from './shelves.js';
import type { Survey } from './survey.js';

/** The reasons to archive a disk. A disk has at most one archive in progress for each. */
const PURPOSES = ['backup', 'export'] as const;

export interface ClusterFolders extends Folders {
  /**
   * Streams a point-in-time copy of the disk, in the cluster's own export format. A backup uses the pool's optimized
   * format if it has one, since a plain tar stores the holes of sparse files in full.
   */
  archive(id: string, purpose: (typeof PURPOSES)[number]): AsyncGenerator<Buffer>;
  /** Creates a disk and its folder from an archive. Throws if the cluster already has that disk. */
  unarchive(id: string, chunks: AsyncIterable<Buffer> | Iterable<Buffer>): Promise<void>;
}

interface Reach {
  api: Api;
  shelf: Shelf;
  ready(): Promise<Survey>;
}

/**
 * Creates the store of cluster disks. `getCluster` throws on a server with no cluster, so it is called only for a disk
 * that has a folder here.
 */
export function createClusterFolders(root: string, reach: () => Reach): ClusterFolders {
  const path = (id: string): string => join(root, id);
  const nameOf = (id: string): string => reach().shelf.nameOf(id);
  const locate = (name: string) => reach().shelf.locate(name);
  const locateOrFail = (name: string) => locate(name).then((found) => found ?? Promise.reject(lost('that disk')));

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
    usedMib: async (id) => ((await exists(path(id))) ? reach().shelf.usedMib(nameOf(id)) : 0),
    async copyDisk(from, to) {
      await reach().shelf.copy(nameOf(from), nameOf(to));
      await markMade(path(to), (await locateOrFail(nameOf(to))).kind);
    },
    async remove(id) {
      if (!(await exists(path(id)))) return;
      const names = [nameOf(id), ...PURPOSES.map((purpose) => `${nameOf(id)}-${purpose}`)];
      await Promise.all(names.map(reach().shelf.remove));
      await removeTree(path(id));
      await ifPresent(syncPath(root));
    },
    async *archive(id, purpose) {
      const { api, shelf } = reach();
      // Export a copy, because most pools would read the live disk while it changes.
      const copy = `${nameOf(id)}-${purpose}`;
      await shelf.remove(copy);
      try {
        await shelf.copy(nameOf(id), copy);
        const { path: disk, target } = await locateOrFail(copy);
        const asked = { name: purpose, compression_algorithm: 'none', optimized_storage: purpose === 'backup' };
        await api.change('POST', `${disk}/backups`, asked, { target });
        yield* api.download(`${disk}/backups/${purpose}/export`, { target });
      } finally {
        await shelf.remove(copy).catch(() => {});
      }
    },
    async unarchive(id, chunks) {
      const { api, shelf, ready } = reach();
      const [name, { pool }] = [nameOf(id), await ready()];
      if (await locate(name)) {
        throw new BerthError({
          code: 'in_use',
          message: 'The cluster already has disks of this backup, which another server may be using.',
          fix: 'Restore with another BERTH_INCUS_PROJECT, or remove that project from the cluster.',
        });
      }
      await create(id);
      const placing = ['LXD', 'Incus'].map((product) => ({
        [`X-${product}-name`]: name,
        [`X-${product}-pool`]: pool.name,
      }));
      await api.upload(
        await shelf.inlet(),
        Object.assign({ 'content-type': 'application/octet-stream' }, ...placing),
        chunks,
      );
      await markMade(path(id), (await locateOrFail(name)).kind);
    },
  };
}
