import type { BlobStore } from '../blobs/store.js';
import type { Addresses } from '../lib/addresses.js';
import type { DiskSource } from '../machines/create.js';
import { BASE_IMAGE_NAME } from '../machines/images/own-images.js';
import type { Machines } from '../machines/machines.js';
import type { Machine } from '../machines/records.js';
import { sizeColumns } from '../machines/sizes.js';
import { appVariables, unpackBundle } from './instance.js';
import type { RunnableRelease } from './launches.js';
import { type ExecTarget, withAppEnvironment } from './places.js';

/**
 * Describes how to set up an owner's throwaway machine with a release's files and environment, without starting its
 * processes.
 */
export interface OneOffSetup {
  source: DiskSource;
  loadRelease(machine: Machine, signal: AbortSignal): Promise<Pick<ExecTarget, 'startProcess'>>;
}

export async function prepareOneOff(
  { releaseSpec, bundle }: RunnableRelease,
  { machines, blobs, addresses }: { machines: Machines; blobs: BlobStore; addresses: Addresses },
): Promise<OneOffSetup> {
  const { image, spec } = releaseSpec;
  return {
    source: {
      ...{ image, image_name: BASE_IMAGE_NAME, kit: image, runtime: await machines.ephemeral.runtime() },
      ...sizeColumns(machines.sizes.resolve(spec.size)),
      env: machines.environments.seal({}),
      copyTo: async () => {},
    },
    async loadRelease(machine, signal) {
      const guest = await machines.fleet.start(machine.id, signal);
      await unpackBundle(guest, blobs.path(bundle), signal);
      const { withDefaults, open } = machines.environments;
      return {
        startProcess: (request) =>
          guest.start(
            withAppEnvironment(
              request,
              withDefaults({ ...appVariables(releaseSpec, addresses), ...open(machine.env) }),
            ),
          ),
      };
    },
  };
}
