import type { Addresses } from '../../config/addresses.js';
import type { DiskSource, Environments, Fleet, Machine, MachineHost, Workloads } from '../../machines/index.js';
import { BASE_IMAGE_NAME, sizeColumns } from '../../machines/index.js';
import type { BlobStore } from '../../storage/blobs/blob-store.js';
import { appVariables, unpackBundle } from './app-instance.js';
import { type ExecTarget, withAppEnvironment } from './exec-target.js';
import type { RunnableRelease } from './runnable-releases.js';

/**
 * Describes how to create a temporary machine for running a one-off command. The machine gets a release's files and
 * environment variables, but the release's processes are not started.
 */
export interface OneOffSetup {
  source: DiskSource;
  loadRelease(machine: Machine, signal: AbortSignal): Promise<Pick<ExecTarget, 'startProcess'>>;
}

export async function prepareOneOff(
  { releaseSpec, bundle }: RunnableRelease,
  {
    workloads,
    machineHost,
    fleet,
    environments,
    blobs,
    addresses,
  }: {
    workloads: Workloads;
    machineHost: MachineHost;
    fleet: Fleet;
    environments: Environments;
    blobs: BlobStore;
    addresses: Addresses;
  },
): Promise<OneOffSetup> {
  const { image, spec } = releaseSpec;
  return {
    source: {
      ...{ image, image_name: BASE_IMAGE_NAME, kit: image, runtime: await workloads.ephemeral.runtime() },
      ...sizeColumns(machineHost.sizes.resolve(spec.size)),
      env: environments.seal({}),
      copyTo: async () => {},
    },
    async loadRelease(machine, signal) {
      const guest = await fleet.start(machine.id, signal);
      await unpackBundle(guest, blobs.path(bundle), signal);
      const { withDefaults, open } = environments;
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
