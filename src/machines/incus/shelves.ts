import { type Instances, instanceName, memberOf } from './instances.js';
import { lost, type Made } from './marks.js';
import { type ClusterVolumes, volumeName } from './volumes.js';

/** How a cluster stores one kind of disk: as instances, or as custom volumes. */
export interface Shelf {
  nameOf(id: string): string;
  /** Returns the disk's location in the API, if it exists. */
  locate(name: string): Promise<{ path: string; target: string | undefined; kind: Made } | undefined>;
  /** Returns the API path to upload an archive to. */
  inlet(): Promise<string>;
  usedMib(name: string): Promise<number>;
  /** Makes a point-in-time copy. */
  copy(from: string, to: string): Promise<void>;
  remove(name: string): Promise<void>;
}

export function instanceShelf(instances: Instances): Shelf {
  return {
    nameOf: instanceName,
    async locate(name) {
      const found = await instances.get(name);
      return found && { path: `/instances/${name}`, target: memberOf(found), kind: found.type };
    },
    inlet: async () => '/instances',
    usedMib: instances.usedMib,
    copy: async (from, to) =>
      instances.copy((await instances.get(from)) ?? (await Promise.reject(lost('that disk'))), to),
    remove: instances.remove,
  };
}

export function volumeShelf(volumes: ClusterVolumes, kind: 'data' | 'cache'): Shelf {
  return {
    nameOf: (id) => volumeName(kind, id),
    async locate(name) {
      const [found] = await volumes.named(name);
      return found && { path: found.path, target: found.member, kind: 'volume' };
    },
    inlet: volumes.root,
    usedMib: volumes.usedMib,
    copy: async (from, to) =>
      volumes.copy((await volumes.named(from))[0] ?? (await Promise.reject(lost('that volume'))), to),
    remove: volumes.remove,
  };
}
