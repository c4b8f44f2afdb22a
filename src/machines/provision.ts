import { randomUUID } from 'node:crypto';
import type { Disks } from './disks.js';
import type { Fleet } from './fleet.js';
import type { Guest } from './guest/guest.js';
import { hostnameOf, type Machine } from './records.js';
import type { Spares } from './spares.js';

interface Order {
  /** What a spare from the warm pool must match. Undefined if a spare cannot be used. */
  spare: Parameters<Spares['take']>[0] | undefined;
  /** Inserts the machine's row. */
  record(id: string): Promise<Machine>;
  /** Fills the machine's disk before its first boot. */
  fill?(id: string): Promise<void>;
  /** Removes the partly created machine. It is called only once the row exists, and must not reject. */
  undo(id: string): Promise<unknown>;
  signal: AbortSignal;
}

/**
 * Creates a machine, from the warm pool if possible, and resolves once it is up. If it fails or is aborted, nothing is
 * left behind.
 */
export type Provision = (order: Order) => Promise<{ machine: Machine; guest: Guest }>;

export function provisioner({ fleet, spares, disks }: { fleet: Fleet; spares: Spares; disks: Disks }): Provision {
  return async ({ spare: wanted, record, fill, undo, signal }) => {
    const spare = wanted && (await spares.take(wanted));
    const id = spare?.spec.id ?? randomUUID();
    const machine = await record(id).catch((error: unknown) => {
      if (spare) spares.putBack(spare);
      throw error;
    });
    try {
      return await fleet.withTurn(id, async ({ powerOn }) => {
        if (!spare) await disks.of(machine.runtime).create(id);
        await fill?.(id);
        const guest = await powerOn(signal, spare?.guest);
        if (spare) await Promise.all([spares.claim(spare), guest.rename(hostnameOf(machine))]);
        signal.throwIfAborted();
        return { machine, guest };
      });
    } catch (error) {
      spare?.guest.kill();
      await undo(id);
      throw error;
    } finally {
      if (wanted) spares.refill();
    }
  };
}
