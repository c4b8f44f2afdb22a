import { z } from 'zod';
import { type IncusApi, ignoreNotFound } from './api-client.js';
import type { IncusInspector } from './cluster-info.js';
import { memberOf } from './instances.js';
import { withTemporarySnapshot } from './temporary-snapshot.js';

const VOLUMES = z.array(
  z.object({
    name: z.string(),
    /** The member that has the volume. Empty if the volume is in a pool that all members share. */
    location: z.string(),
    config: z.record(z.string(), z.string()),
    used_by: z.array(z.string()).nullable(),
  }),
);
const STATE = z.object({ usage: z.object({ used: z.number() }).nullish() });

export interface ClusterVolume {
  name: string;
  /** The volume's path in the API. */
  path: string;
  /** The member that has the volume, or undefined if its pool is shared. */
  member: string | undefined;
  sizeMib: number;
  /** The names of the instances that it is attached to. */
  users: string[];
}

export const volumeName = (kind: 'data' | 'cache', appId: string): string => `${kind}-${appId}`;

/** The cluster's custom volumes, which hold app data and build caches. */
export interface ClusterVolumes {
  /** Finds the volumes with this name. Several members can each have one. */
  findByName(name: string): Promise<ClusterVolume[]>;
  /** Returns the API path under which the storage pool's custom volumes are listed and created. */
  root(): Promise<string>;
  create(name: string, sizeMib: number, member: string | undefined): Promise<void>;
  grow(volume: ClusterVolume, sizeMib: number): Promise<void>;
  copy(from: ClusterVolume, to: string): Promise<void>;
  remove(name: string): Promise<void>;
  usedMib(name: string): Promise<number>;
}

export function createClusterVolumes({
  api,
  inspector,
  project,
}: {
  api: IncusApi;
  inspector: IncusInspector;
  project: string;
}): ClusterVolumes {
  const root = async (): Promise<string> => `/storage-pools/${(await inspector.recent()).pool.name}/volumes/custom`;

  async function findByName(name: string): Promise<ClusterVolume[]> {
    const collectionPath = await root();
    const listed = await api
      .get(collectionPath, VOLUMES, { recursion: '1', filter: `name eq ${name}` })
      .catch(ignoreNotFound);
    return (listed ?? [])
      .filter((volume) => volume.name === name)
      .map((volume) => ({
        name,
        path: `${collectionPath}/${name}`,
        member: memberOf(volume),
        sizeMib: Number.parseInt(volume.config.size ?? '0', 10),
        users: (volume.used_by ?? []).flatMap((user) => /^\/1\.0\/instances\/([^?/]+)/.exec(user)?.[1] ?? []),
      }));
  }

  return {
    findByName,
    root,
    create: async (name, sizeMib, target) =>
      api.change('POST', await root(), { name, config: { size: `${sizeMib}MiB` } }, { target }),
    async grow({ path, member: target, sizeMib: currentMib }, sizeMib) {
      if (sizeMib > currentMib) await api.change('PATCH', path, { config: { size: `${sizeMib}MiB` } }, { target });
    },
    copy: ({ name, path, member: target }, to) =>
      withTemporarySnapshot(api, { path, target }, async (snapshot) => {
        const source = {
          type: 'copy',
          name: `${name}/${snapshot}`,
          pool: (await inspector.recent()).pool.name,
          project,
        };
        await api.change('POST', await root(), { name: to, source }, { target });
      }),
    async remove(name) {
      for (const { path, member: target } of await findByName(name))
        await api.change('DELETE', path, undefined, { target }).catch(ignoreNotFound);
    },
    async usedMib(name) {
      let bytes = 0;
      for (const { path, member: target } of await findByName(name))
        bytes += Math.max(0, (await api.get(`${path}/state`, STATE, { target })).usage?.used ?? 0);
      return Math.ceil(bytes / 2 ** 20);
    },
  };
}
