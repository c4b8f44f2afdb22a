import type { Logger } from 'pino';
import { errorMessage } from '../lib/errors.js';
import { hashOf } from '../lib/secrets.js';
import type { Disks } from './disks.js';
import type { Drivers } from './drivers/drivers.js';
import { SCRIPTS_ID } from './drivers/guest-files.js';
import { KEEPER } from './drivers/tether.js';
import { findGuest, type Guest } from './guest/guest.js';
import type { NetworkPolicy } from './host/network.js';
import type { Machine } from './records.js';
import { sizeOf } from './sizes.js';

export interface Found {
  guest: Guest;
  /** Whether the machine has the configuration that this server would start it with. If not, it can only be stopped. */
  fits: boolean;
  label: string | undefined;
}

/** Lets machines survive a server restart: one server detaches them, and the next finds them again. */
export interface Keeping {
  /**
   * Detaches a machine. Never rejects: a machine that cannot be detached just powers off with the server, and is
   * started again by the next.
   */
  keep(machine: Machine, guest: Guest, label?: string): Promise<void>;
  /** Finds a machine that an earlier server detached, if it is still running. */
  find(machine: Machine): Promise<Found | undefined>;
}

export function createKeeping(options: {
  drivers: Drivers;
  disks: Disks;
  network: NetworkPolicy;
  log: Logger;
}): Keeping {
  const { drivers, disks, network, log } = options;
  const termsOf = (machine: Machine): string => hashOf(JSON.stringify([SCRIPTS_ID, KEEPER, network, sizeOf(machine)]));

  return {
    keep: (machine, guest, label) =>
      guest
        .keep({ terms: termsOf(machine), label })
        .catch((error: unknown) =>
          log.warn({ id: machine.id, reason: errorMessage(error) }, 'a machine will not outlast this server'),
        ),
    async find(machine) {
      const { id, runtime } = machine;
      const found = await findGuest(drivers[runtime], { id, folder: disks.of(runtime).path(id), ...sizeOf(machine) });
      return found && { guest: found.guest, fits: found.note.terms === termsOf(machine), label: found.note.label };
    },
  };
}
