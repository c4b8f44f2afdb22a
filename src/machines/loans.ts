import type { Logger } from 'pino';
import type { Caller } from '../accounts/caller.js';
import type { Config } from '../lib/config.js';
import { BerthError, errorMessage } from '../lib/errors.js';
import { unlessAborted } from '../lib/signals.js';
import type { Disks } from './disks.js';
import type { Runtime, Size } from './drivers/driver.js';
import { kvmWorks } from './drivers/qemu.js';
import type { Environments } from './environment.js';
import type { Fleet } from './fleet.js';
import type { Guest } from './guest/guest.js';
import { checkHost } from './host/requirements.js';
import { BASE_IMAGE_NAME } from './images/own-images.js';
import type { ImageStore } from './images/store.js';
import type { Found } from './keeping.js';
import type { Lifecycle } from './lifecycle.js';
import type { Provision } from './provision.js';
import type { Machine, MachineRecords } from './records.js';
import { sizeColumns } from './sizes.js';

export interface LoanRequest {
  purpose: 'build' | 'app';
  appId: string;
  owner: Pick<Caller, 'accountId' | 'fingerprint'>;
  runtime: Runtime;
  /** The hash of a base image. */
  image: string;
  size: Size;
  /** The size of the volume, or 0 for no volume. */
  volumeMib: number;
  signal: AbortSignal;
}

/**
 * Unnamed machines that build or run a release. Whoever acquires one must release it, or else the next server removes
 * it.
 */
export interface Loans {
  /** Returns the runtime for machines that are not tied to one by an existing volume. */
  runtime(): Promise<Runtime>;
  /** Returns the hash of the current base image, building it if necessary and storing it permanently. */
  image(asker: { say(line: string): void; signal: AbortSignal }): Promise<string>;
  /** Creates a machine, and resolves once commands can run in it. If it fails or is aborted, nothing is left behind. */
  borrow(request: LoanRequest): Promise<{ machine: Machine; guest: Guest }>;
  /** Kills a machine, and removes it as soon as the database allows. Never rejects. */
  giveBack(id: string): Promise<void>;
  /**
   * Adopts the ephemeral machines that an earlier server detached, and removes the rest. `acquire` waits for this, so
   * that a volume is not reused while an old machine has it.
   */
  inherit(found: Machine[]): Promise<unknown>;
  /** Returns the ids of the apps for which `claim` has not been called yet. */
  unclaimed(): string[];
  /**
   * Returns, for each label, the app's newest remaining adopted machine that was detached with that label. Its other
   * adopted machines are stopped and removed.
   */
  reclaim(appId: string, labels: string[]): Promise<(Machine | undefined)[]>;
}

interface Options {
  records: MachineRecords;
  fleet: Fleet;
  lifecycle: Lifecycle;
  provision: Provision;
  disks: Disks;
  images: ImageStore;
  environments: Environments;
  settings: Config['machines'];
  checkInCharge(): void;
  log: Logger;
}

export function createLoans(options: Options): Loans {
  const { records, fleet, lifecycle, provision, disks, images, environments, settings, log } = options;
  const inherited = new Map<string, Promise<(Found & { machine: Machine })[]>>();
  let hasKvm: Promise<boolean> | undefined;

  async function giveBack(id: string): Promise<void> {
    await fleet.powerOff(id, true);
    await lifecycle.remove(id).catch((error: unknown) => {
      if (error instanceof BerthError && error.code === 'not_found') return;
      log.warn({ id, reason: errorMessage(error) }, 'could not remove a machine; trying again');
    });
  }

  async function keptOf(machine: Machine): Promise<(Found & { machine: Machine })[]> {
    const found = await fleet.takeOver(machine);
    if (found) return [{ ...found, machine }];
    // Removing the disk waits for the machine to exit, and works without the database.
    await disks.remove(machine.id).finally(() => giveBack(machine.id));
    return [];
  }

  return {
    giveBack,
    async runtime() {
      if (!settings.sandboxWithoutKvm) return settings.runtime;
      await checkHost();
      hasKvm ??= kvmWorks();
      return (await hasKvm) ? settings.runtime : 'sandbox';
    },
    async image(asker) {
      options.checkInCharge();
      await checkHost();
      const hash = await images.base(asker);
      await images.keep(hash);
      return hash;
    },
    async borrow({ purpose, appId, owner, runtime, image, size, volumeMib, signal }) {
      options.checkInCharge();
      await unlessAborted(Promise.resolve(inherited.get(appId)), signal);
      const disk = { runtime, image, image_name: BASE_IMAGE_NAME, kit: image, ...sizeColumns(size) };
      const row = { ...disk, env: environments.seal({}), purpose, app_id: appId, volume_mib: volumeMib };
      return provision({
        spare: runtime === settings.runtime && volumeMib === 0 ? { image, kit: image, ...size } : undefined,
        record: (id) => records.insertBorrowed(owner, { id, ...row }),
        undo: giveBack,
        signal,
      });
    },
    inherit(found) {
      for (const machine of found) {
        const appId = machine.app_id ?? '';
        const own = keptOf(machine).catch((error: unknown) => {
          log.error({ err: error }, 'could not remove an old machine');
          return [];
        });
        inherited.set(
          appId,
          Promise.all([inherited.get(appId) ?? [], own]).then((both) => both.flat()),
        );
      }
      return Promise.all(inherited.values());
    },
    unclaimed: () => [...inherited.keys()],
    async reclaim(appId, labels) {
      const left = [...((await inherited.get(appId)) ?? [])];
      inherited.delete(appId);
      left.sort((a, b) => b.machine.created_at.getTime() - a.machine.created_at.getTime());
      const wanted = labels.map((label) => {
        const at = left.findIndex((each) => each.label === label && fleet.presence(each.machine.id)?.guest);
        return at < 0 ? undefined : left.splice(at, 1)[0]?.machine;
      });
      await Promise.all(left.map(({ machine: { id } }) => fleet.powerOff(id).then(() => giveBack(id))));
      return wanted;
    },
  };
}
