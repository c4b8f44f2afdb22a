/* Disks that a cluster has. Each also has a folder in the shared storage, which is made before it and removed after it. */
import { mkdir } from 'node:fs/promises';
import { join } from 'node:path';
import { BerthError } from '../../lib/errors.js';
import { exists, ifPresent, randomName, removeTree, syncPath } from '../../lib/files.js';
import type { Folders } from '../folders.js';
import type { Api } from './api.js';
import { type Instances, instanceName } from './instances.js';
import { markMade } from './marks.js';
import type { Survey } from './survey.js';
import { type ClusterVolumes, volumeName } from './volumes.js';

/** If Berth dies meanwhile, the cluster removes the archive by itself after this long. */
const ARCHIVE_MS = 86_400_000;

export interface ClusterFolders extends Folders {
  /** The disk as of one moment, in the tar that the cluster's own `export` writes. */
  archive(id: string): AsyncGenerator<Buffer>;
  /** Makes a disk and its folder from such a tar. It refuses if the cluster has that disk already. */
  unarchive(id: string, chunks: AsyncIterable<Buffer> | Iterable<Buffer>): Promise<void>;
}

export interface Reach {
  api: Api;
  instances: Instances;
  volumes: ClusterVolumes;
  ready(): Promise<Survey>;
}

/** How the cluster keeps one kind of disk. */
interface Shelf extends Pick<Folders, 'has' | 'usedMib' | 'remove'> {
  locate(id: string): Promise<{ path: string; target?: string } | undefined>;
  /** Where an archive is sent. */
  inlet(): Promise<string>;
  kindOf(id: string): Promise<Parameters<typeof markMade>[1]>;
  copy(from: string, to: string): Promise<void>;
}

const gone = (): BerthError =>
  new BerthError({ code: 'disk_lost', message: 'The cluster no longer has that disk.', fix: 'Run: berth fsck' });

function instanceShelf({ instances }: Reach): Shelf {
  const get = async (id: string) => (await instances.get(instanceName(id))) ?? Promise.reject(gone());
  return {
    has: async (id) => !!(await instances.get(instanceName(id))),
    usedMib: (id) => instances.usedMib(instanceName(id)),
    remove: (id) => instances.remove(instanceName(id)),
    locate: async (id) => ({ path: `/instances/${instanceName(id)}` }),
    inlet: async () => '/instances',
    kindOf: async (id) => (await get(id)).type,
    copy: async (from, to) => instances.copy(await get(from), instanceName(to)),
  };
}

function volumeShelf({ volumes }: Reach, kind: 'data' | 'cache'): Shelf {
  return {
    has: async (id) => (await volumes.named(volumeName(kind, id))).length > 0,
    usedMib: (id) => volumes.usedMib(volumeName(kind, id)),
    remove: (id) => volumes.remove(volumeName(kind, id)),
    async locate(id) {
      const [volume] = await volumes.named(volumeName(kind, id));
      return volume && { path: volume.path, target: volume.member };
    },
    inlet: volumes.root,
    kindOf: async () => 'volume',
    copy: () => Promise.reject(new Error('Volumes are not copied.')),
  };
}

/** `reach` throws on a server that has no cluster. It is called only for a disk that has a folder here. */
export function createClusterFolders(
  root: string,
  kind: 'machines' | 'data' | 'cache',
  reach: () => Reach,
): ClusterFolders {
  const path = (id: string): string => join(root, id);
  const shelf = (): Shelf => (kind === 'machines' ? instanceShelf(reach()) : volumeShelf(reach(), kind));

  async function create(id: string): Promise<string> {
    await mkdir(path(id), { recursive: true, mode: 0o700 });
    await syncPath(root);
    return path(id);
  }

  return {
    root,
    path,
    create,
    has: async (id) => (await exists(path(id))) && shelf().has(id),
    usedMib: async (id) => ((await exists(path(id))) ? shelf().usedMib(id) : 0),
    async copyDisk(from, to) {
      await shelf().copy(from, to);
      await markMade(path(to), await shelf().kindOf(to));
    },
    async remove(id) {
      if (!(await exists(path(id)))) return;
      await shelf().remove(id);
      await removeTree(path(id));
      await ifPresent(syncPath(root));
    },
    async *archive(id) {
      const { api } = reach();
      const found = await shelf().locate(id);
      if (!found) throw gone();
      const { path: disk, target } = found;
      const [name, expires] = [randomName(), new Date(Date.now() + ARCHIVE_MS)];
      const asked = {
        name,
        expires_at: expires,
        compression_algorithm: 'none',
        instance_only: true,
        volume_only: true,
      };
      await api.change('POST', `${disk}/backups`, asked, { target });
      try {
        yield* api.download(`${disk}/backups/${name}/export`, { target });
      } finally {
        await api.change('DELETE', `${disk}/backups/${name}`, undefined, { target }).catch(() => {});
      }
    },
    async unarchive(id, chunks) {
      const { api, ready } = reach();
      await ready();
      if (await shelf().has(id)) {
        throw new BerthError({
          code: 'in_use',
          message: 'The cluster already has disks of this backup, which another server may be using.',
          fix: 'Restore with another BERTH_INCUS_PROJECT, or remove that project from the cluster.',
        });
      }
      await create(id);
      await api.upload(await shelf().inlet(), 'application/octet-stream', chunks);
      await markMade(path(id), await shelf().kindOf(id));
    },
  };
}
