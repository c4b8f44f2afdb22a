import { randomUUID } from 'node:crypto';
import type { Disks } from './disks.js';
import type { Fleet } from './fleet.js';
import type { Guest } from './guest/guest.js';
import { hostnameOf, type Machine } from './records.js';
import type { Spares } from './spares.js';

interface Order {
  /** What a spare would have to be. Undefined where none can do. */
  spare: Parameters<Spares['take']>[0] | undefined;
  /** Writes its row. */
  record(id: string): Promise<Machine>;
  /** Gives it a disk to start with. */
  fill?(id: string): Promise<void>;
  /** Removes what there is of it, once it has a row. It must not reject. */
  undo(id: string): Promise<unknown>;
  signal: AbortSignal;
}

/** Makes a machine, from a spare if there is one, and resolves once it is up. If it fails or is aborted, nothing of it is left. */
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
