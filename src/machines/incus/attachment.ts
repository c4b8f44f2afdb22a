import type { VolumeSpec } from '../drivers/driver.js';
import { type ClusterInstance, type Instances, memberOf } from './instances.js';
import { lost, markMade, wasMade } from './marks.js';
import type { Survey } from './survey.js';
import { type ClusterVolume, type ClusterVolumes, volumeName } from './volumes.js';

/** A plan for attaching a volume to a machine that is about to start. */
export interface Attachment {
  /** The cluster member that a new machine must be created on, or undefined to let the cluster choose. */
  member: string | undefined;
  /** Creates or grows the volume on the instance's member, and resolves to its name. */
  ready(instance: ClusterInstance): Promise<string>;
}

interface Options {
  instances: Instances;
  volumes: ClusterVolumes;
  /** Whether this server is running or starting that instance. */
  isHeld(name: string): boolean;
}

export async function attachmentFor(options: Options, wanted: VolumeSpec, survey: Survey): Promise<Attachment> {
  const { instances, volumes, isHeld } = options;
  const name = volumeName(wanted.kind, wanted.appId);
  const isOnline = ({ member }: ClusterVolume): boolean =>
    !member || survey.members.some((each) => each.name === member && each.state === 'online');
  // Skip a build cache on an offline member. A data volume cannot be replaced, so it is used wherever it is.
  const found = (await volumes.named(name)).find((copy) => wanted.kind === 'data' || isOnline(copy));
  if (!found && wanted.kind === 'data' && (await wasMade(wanted.folder))) throw lost("the app's volume");

  // A volume in a shared pool can be attached on only one member at a time.
  const [user] = found && !found.member ? found.users : [];
  const beside = user ? await instances.get(user) : undefined;
  return {
    member: beside ? memberOf(beside) : found?.member,
    async ready(instance) {
      if (found) await volumes.grow(found, wanted.sizeMib);
      else await volumes.create(name, wanted.sizeMib, memberOf(instance));
      await markMade(wanted.folder, 'volume');
      // An instance that was abandoned while its member was unreachable may still be writing to the volume.
      for (const other of found?.users ?? []) if (!isHeld(other)) await instances.stop(other);
      return name;
    },
  };
}
