import type { Logger } from 'pino';
import { errorMessage } from '../../lib/errors.js';
import type { NetworkPolicy } from '../../lib/net/address-policy.js';
import { sha256Hex } from '../../lib/secrets.js';
import type { Disks } from '../disks/disks.js';
import type { Drivers } from '../drivers/drivers.js';
import { GUEST_SCRIPTS_HASH } from '../drivers/guest-files.js';
import { WATCHDOG_COMMAND } from '../drivers/process-handle.js';
import { findDetachedGuest, type Guest } from '../guest/guest.js';
import type { Machine } from '../records/machine-records.js';
import { sizeOf } from '../records/machine-sizes.js';

export interface DetachedGuest {
  guest: Guest;
  /**
   * Whether the machine was started with the configuration that this server would use. If not, it must be stopped
   * instead of adopted.
   */
  configMatches: boolean;
  label: string | undefined;
}

/** Lets machines survive a server restart. One server process detaches them, and the next process finds them again. */
export interface DetachedMachines {
  /**
   * Marks a machine to keep running when this server process exits. `label` is saved with it, and returned by `find`.
   * Never rejects: if detaching fails, the machine powers off with this process, and the next one starts it again.
   */
  detach(machine: Machine, guest: Guest, label?: string): Promise<void>;
  /** Finds a machine that a previous server process detached, if it is still running. */
  find(machine: Machine): Promise<DetachedGuest | undefined>;
}

export function createDetachedMachines(options: {
  drivers: Drivers;
  disks: Disks;
  network: NetworkPolicy;
  log: Logger;
}): DetachedMachines {
  const { drivers, disks, network, log } = options;
  const configHashOf = (machine: Machine): string =>
    sha256Hex(JSON.stringify([GUEST_SCRIPTS_HASH, WATCHDOG_COMMAND, network, sizeOf(machine)]));

  return {
    detach: (machine, guest, label) =>
      guest
        .detach({ terms: configHashOf(machine), label })
        .catch((error: unknown) =>
          log.warn({ id: machine.id, reason: errorMessage(error) }, 'a machine will not outlast this server'),
        ),
    async find(machine) {
      const { id, runtime } = machine;
      const found = await findDetachedGuest(drivers[runtime], {
        id,
        folder: disks.forRuntime(runtime).path(id),
        ...sizeOf(machine),
      });
      return (
        found && {
          guest: found.guest,
          configMatches: found.state.terms === configHashOf(machine),
          label: found.state.label,
        }
      );
    },
  };
}
