import type { VolumeSpec } from '../drivers/driver.js';
import type { IncusClusterInfo } from './cluster-info.js';
import { type ClusterVolume, type ClusterVolumes, volumeName } from './cluster-volumes.js';
import { diskLostError, markDiskCreated, wasDiskCreated } from './disk-marker.js';
import { type ClusterInstance, type ClusterInstances, memberOf } from './instances.js';

/** A plan for attaching a volume to a machine that is about to start. */
export interface VolumeAttachment {
  /** The cluster member that a new machine must be created on, or undefined to let the cluster choose. */
  member: string | undefined;
  /** Creates or grows the volume on the instance's member, and resolves to its name. */
  prepare(instance: ClusterInstance): Promise<string>;
}

interface Options {
  instances: ClusterInstances;
  volumes: ClusterVolumes;
  /** Whether this server is running or starting that instance. */
  isActive(name: string): boolean;
}

export async function planVolumeAttachment(
  options: Options,
  spec: VolumeSpec,
  survey: IncusClusterInfo,
): Promise<VolumeAttachment> {
  const { instances, volumes, isActive } = options;
  const name = volumeName(spec.kind, spec.appId);
  const isOnline = ({ member }: ClusterVolume): boolean =>
    !member || survey.members.some((each) => each.name === member && each.state === 'online');
  // Ignore a build cache on an offline member, so that a new one is created. A data volume cannot be replaced, so it is
  // used wherever it is.
  const found = (await volumes.findByName(name)).find((copy) => spec.kind === 'data' || isOnline(copy));
  if (!found && spec.kind === 'data' && (await wasDiskCreated(spec.folder))) throw diskLostError("the app's volume");

  // A volume in a shared pool can be attached on only one member at a time. If an instance already has it, the new
  // machine must go on that instance's member.
  const [user] = found && !found.member ? found.users : [];
  const currentUser = user ? await instances.get(user) : undefined;
  return {
    member: currentUser ? memberOf(currentUser) : found?.member,
    async prepare(instance) {
      if (found) await volumes.grow(found, spec.sizeMib);
      else await volumes.create(name, spec.sizeMib, memberOf(instance));
      await markDiskCreated(spec.folder, 'volume');
      // Stop any instance that has the volume but that this server is not running. It may have been abandoned while its
      // member was unreachable, and still be writing to the volume.
      for (const other of found?.users ?? []) if (!isActive(other)) await instances.stop(other);
      return name;
    },
  };
}
