import type { Logger } from 'pino';
import type { Config } from '../../config/config.js';
import type { Caller } from '../../core/accounts/caller.js';
import { unlessAborted } from '../../lib/async/abort-signals.js';
import { BerthError, errorMessage } from '../../lib/errors.js';
import type { Disks } from '../disks/disks.js';
import type { MachineSize, Runtime } from '../drivers/driver.js';
import { isKvmUsable } from '../drivers/qemu.js';
import type { Guest } from '../guest/guest.js';
import { checkHostRequirements } from '../host/requirements.js';
import type { ImageStore } from '../images/image-store.js';
import { BASE_IMAGE_NAME } from '../images/imported-images.js';
import type { Environments } from '../records/environment.js';
import type { Machine, MachineRecords } from '../records/machine-records.js';
import { sizeColumns } from '../records/machine-sizes.js';
import type { DetachedGuest } from './adopt-after-restart.js';
import type { Fleet } from './fleet.js';
import type { MachineLifecycle } from './lifecycle.js';
import type { Provision } from './provision.js';

export interface EphemeralMachineRequest {
  purpose: 'build' | 'app';
  appId: string;
  owner: Pick<Caller, 'accountId' | 'fingerprint'>;
  runtime: Runtime;
  /** The hash of a base image. */
  image: string;
  size: MachineSize;
  /** The size of the volume, or 0 for no volume. */
  volumeMib: number;
  signal: AbortSignal;
}

/**
 * Unnamed machines that build or run an app's release. Whoever acquires one must call `release` on it. Otherwise it
 * stays until the server restarts.
 */
export interface EphemeralMachines {
  /**
   * Returns the runtime for a new build or app machine. An app that already has a volume must use that volume's runtime
   * instead.
   */
  runtime(): Promise<Runtime>;
  /** Returns the hash of the current base image, building it if necessary and storing it permanently. */
  image(context: { progress(line: string): void; signal: AbortSignal }): Promise<string>;
  /** Creates a machine, and resolves once commands can run in it. If it fails or is aborted, nothing is left behind. */
  acquire(request: EphemeralMachineRequest): Promise<{ machine: Machine; guest: Guest }>;
  /**
   * Kills a machine and removes it. If the database is down, the removal is retried in the background. Never rejects.
   */
  release(id: string): Promise<void>;
  /**
   * Takes the ephemeral machines recorded in the database at startup. Adopts those that the previous server process
   * left running, and removes the rest. `acquire` waits for this, so that a volume is not reused while an old machine
   * has it.
   */
  adoptAll(found: Machine[]): Promise<unknown>;
  /** Returns the ids of the apps that had machines in `adoptAll`, and for which `claim` has not been called yet. */
  unclaimed(): string[];
  /**
   * Hands an app's adopted machines to the caller. For each label, the result has the newest running machine that was
   * detached with that label, or undefined. No machine is returned twice. The app's other adopted machines are stopped
   * and removed.
   */
  claim(appId: string, labels: string[]): Promise<(Machine | undefined)[]>;
}

interface Options {
  records: MachineRecords;
  fleet: Fleet;
  lifecycle: MachineLifecycle;
  provision: Provision;
  disks: Disks;
  images: ImageStore;
  environments: Environments;
  settings: Config['machines'];
  checkIsMainServer(): void;
  log: Logger;
}

export function createEphemeralMachines(options: Options): EphemeralMachines {
  const { records, fleet, lifecycle, provision, disks, images, environments, settings, log } = options;
  const adoptedByApp = new Map<string, Promise<(DetachedGuest & { machine: Machine })[]>>();
  let hasKvm: Promise<boolean> | undefined;

  async function release(id: string): Promise<void> {
    await fleet.powerOff(id, true);
    await lifecycle.remove(id).catch((error: unknown) => {
      if (error instanceof BerthError && error.code === 'not_found') return;
      log.warn({ id, reason: errorMessage(error) }, 'could not remove a machine; trying again');
    });
  }

  async function adoptOrRemove(machine: Machine): Promise<(DetachedGuest & { machine: Machine })[]> {
    const found = await fleet.adopt(machine);
    if (found) return [{ ...found, machine }];
    // Remove the disk before the record. That waits for the machine to exit, and so frees its volume even if the
    // database is down.
    await disks.remove(machine.id).finally(() => release(machine.id));
    return [];
  }

  return {
    release,
    async runtime() {
      if (!settings.sandboxWithoutKvm) return settings.runtime;
      await checkHostRequirements();
      hasKvm ??= isKvmUsable();
      return (await hasKvm) ? settings.runtime : 'sandbox';
    },
    async image(context) {
      options.checkIsMainServer();
      await checkHostRequirements();
      const hash = await images.base(context);
      await images.persist(hash);
      return hash;
    },
    async acquire({ purpose, appId, owner, runtime, image, size, volumeMib, signal }) {
      options.checkIsMainServer();
      await unlessAborted(Promise.resolve(adoptedByApp.get(appId)), signal);
      const disk = { runtime, image, image_name: BASE_IMAGE_NAME, kit: image, ...sizeColumns(size) };
      const row = { ...disk, env: environments.seal({}), purpose, app_id: appId, volume_mib: volumeMib };
      return provision({
        spare: runtime === settings.runtime && volumeMib === 0 ? { image, kit: image, ...size } : undefined,
        insertRecord: (id) => records.insertEphemeral(owner, { id, ...row }),
        rollBack: release,
        signal,
      });
    },
    adoptAll(found) {
      for (const machine of found) {
        const appId = machine.app_id ?? '';
        const adoption = adoptOrRemove(machine).catch((error: unknown) => {
          log.error({ err: error }, 'could not remove an old machine');
          return [];
        });
        adoptedByApp.set(
          appId,
          Promise.all([adoptedByApp.get(appId) ?? [], adoption]).then((both) => both.flat()),
        );
      }
      return Promise.all(adoptedByApp.values());
    },
    unclaimed: () => [...adoptedByApp.keys()],
    async claim(appId, labels) {
      const remaining = [...((await adoptedByApp.get(appId)) ?? [])];
      adoptedByApp.delete(appId);
      remaining.sort((a, b) => b.machine.created_at.getTime() - a.machine.created_at.getTime());
      const claimed = labels.map((label) => {
        const index = remaining.findIndex((each) => each.label === label && fleet.status(each.machine.id)?.guest);
        return index < 0 ? undefined : remaining.splice(index, 1)[0]?.machine;
      });
      await Promise.all(remaining.map(({ machine: { id } }) => fleet.powerOff(id).then(() => release(id))));
      return claimed;
    },
  };
}
