import type { BlobStore } from '../blobs/store.js';
import type { Addresses } from '../lib/addresses.js';
import type { DiskSource } from '../machines/create.js';
import { BASE_IMAGE_NAME } from '../machines/images/own-images.js';
import type { Machines } from '../machines/machines.js';
import type { Machine } from '../machines/records.js';
import { sizeColumns } from '../machines/sizes.js';
import { appVariables, unpackBundle } from './instance.js';
import type { Runnable } from './launches.js';
import { inApp, type Place } from './places.js';

/**
 * Describes how to set up an owner's throwaway machine with a release's files and environment, without starting its
 * processes.
 */
export interface OneOff {
  source: DiskSource;
  furnish(machine: Machine, signal: AbortSignal): Promise<Pick<Place, 'enter'>>;
}

export async function oneOffFrom(
  { launch, bundle }: Runnable,
  { machines, blobs, addresses }: { machines: Machines; blobs: BlobStore; addresses: Addresses },
): Promise<OneOff> {
  const { image, spec } = launch;
  return {
    source: {
      ...{ image, image_name: BASE_IMAGE_NAME, kit: image, runtime: await machines.loans.runtime() },
      ...sizeColumns(machines.sizes.resized(spec.size)),
      env: machines.environments.seal({}),
      copyTo: async () => {},
    },
    async furnish(machine, signal) {
      const guest = await machines.fleet.start(machine.id, signal);
      await unpackBundle(guest, blobs.path(bundle), signal);
      const { completed, open } = machines.environments;
      return {
        enter: (request) =>
          guest.start(inApp(request, completed({ ...appVariables(launch, addresses), ...open(machine.env) }))),
      };
    },
  };
}
