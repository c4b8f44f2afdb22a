import type { Addresses } from '../../config/addresses.js';
import type { DiskSource, Machine } from '../../machines/index.js';
import { BASE_IMAGE_NAME, sizeColumns } from '../../machines/index.js';
import type { Machines } from '../../machines/machines.js';
import type { BlobStore } from '../../storage/blobs/blob-store.js';
import { appVariables, unpackBundle } from './app-instance.js';
import { type ExecTarget, withAppEnvironment } from './exec-target.js';
import type { RunnableRelease } from './runnable-releases.js';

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
