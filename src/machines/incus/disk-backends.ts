import { type ClusterVolumes, volumeName } from './cluster-volumes.js';
import { type ClusterDiskKind, diskLostError } from './disk-marker.js';
import { type ClusterInstances, instanceName, memberOf } from './instances.js';

/** How a cluster stores one kind of disk: as instances, or as custom volumes. */
export interface DiskBackend {
  nameOf(id: string): string;
  /** Returns the disk's location in the API, if it exists. */
  locate(name: string): Promise<{ path: string; target: string | undefined; kind: ClusterDiskKind } | undefined>;
  /** Returns the API path to upload an archive to. */
  importPath(): Promise<string>;
  usedMib(name: string): Promise<number>;
  /** Makes a point-in-time copy. */
  copy(from: string, to: string): Promise<void>;
  remove(name: string): Promise<void>;
}

export function instanceDiskBackend(instances: ClusterInstances): DiskBackend {
  return {
    nameOf: instanceName,
    async locate(name) {
      const found = await instances.get(name);
      return found && { path: `/instances/${name}`, target: memberOf(found), kind: found.type };
    },
    importPath: async () => '/instances',
    usedMib: instances.usedMib,
    copy: async (from, to) =>
      instances.copy((await instances.get(from)) ?? (await Promise.reject(diskLostError('that disk'))), to),
    remove: instances.remove,
  };
}

export function volumeDiskBackend(volumes: ClusterVolumes, kind: 'data' | 'cache'): DiskBackend {
  return {
    nameOf: (id) => volumeName(kind, id),
    async locate(name) {
      const [found] = await volumes.findByName(name);
      return found && { path: found.path, target: found.member, kind: 'volume' };
    },
    importPath: volumes.root,
    usedMib: volumes.usedMib,
    copy: async (from, to) =>
      volumes.copy((await volumes.findByName(from))[0] ?? (await Promise.reject(diskLostError('that volume'))), to),
    remove: volumes.remove,
  };
}
