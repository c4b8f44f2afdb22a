import type { VolumeSpec } from '../drivers/driver.js';
import { type ClusterInstance, type Instances, memberOf } from './instances.js';
import { lost, markMade, wasMade } from './marks.js';
import type { Survey } from './survey.js';
import { type ClusterVolume, type ClusterVolumes, volumeName } from './volumes.js';

/** How a machine that is about to start gets its volume. */
export interface Attachment {
  /** Where a new machine has to go, if the cluster cannot be left to choose. */
  member: string | undefined;
  /** Makes or grows the volume beside the machine, and resolves to its name. */
  ready(instance: ClusterInstance): Promise<string>;
}

interface Options {
  instances: Instances;
  volumes: ClusterVolumes;
  /** Whether this server runs that instance, or is starting it. */
  isHeld(name: string): boolean;
}

export async function attachmentFor(options: Options, wanted: VolumeSpec, survey: Survey): Promise<Attachment> {
  const { instances, volumes, isHeld } = options;
  const name = volumeName(wanted.kind, wanted.appId);
  const isOnline = ({ member }: ClusterVolume): boolean =>
    !member || survey.members.some((each) => each.name === member && each.state === 'online');
  // A cache on a member that is away is passed over. Data is waited for.
  const found = (await volumes.named(name)).find((copy) => wanted.kind === 'data' || isOnline(copy));
  if (!found && wanted.kind === 'data' && (await wasMade(wanted.folder))) throw lost("the app's volume");

  // A volume in a shared pool is attached on one member at a time.
  const [user] = found && !found.member ? found.users : [];
  const beside = user ? await instances.get(user) : undefined;
  return {
    member: beside ? memberOf(beside) : found?.member,
    async ready(instance) {
      if (found) await volumes.grow(found, wanted.sizeMib);
      else await volumes.create(name, wanted.sizeMib, memberOf(instance));
      await markMade(wanted.folder, 'volume');
      // One that was given up while its member was out of reach may still be writing there.
      for (const other of found?.users ?? []) if (!isHeld(other)) await instances.stop(other);
      return name;
    },
  };
}
