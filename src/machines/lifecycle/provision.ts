import { randomUUID } from 'node:crypto';
import type { Disks } from '../disks/disks.js';
import type { Guest } from '../guest/guest.js';
import { hostnameOf, type Machine } from '../records/machine-records.js';
import type { Fleet } from './fleet.js';
import type { WarmPool } from './warm-pool.js';

interface ProvisionRequest {
  /** What a spare from the warm pool must match. Undefined if a spare cannot be used. */
  spare: Parameters<WarmPool['take']>[0] | undefined;
  /** Inserts the machine's row. */
  insertRecord(id: string): Promise<Machine>;
  /** Fills the machine's disk before its first boot. */
  fillDisk?(id: string): Promise<void>;
  /** Removes the partly created machine. It is called only once the row exists, and must not reject. */
  rollBack(id: string): Promise<unknown>;
  signal: AbortSignal;
}

/**
 * Creates a machine, from the warm pool if possible, and resolves once it is up. If it fails or is aborted, nothing is
 * left behind.
 */
export type Provision = (request: ProvisionRequest) => Promise<{ machine: Machine; guest: Guest }>;

export function createProvisioner({
  fleet,
  warmPool,
  disks,
}: {
  fleet: Fleet;
  warmPool: WarmPool;
  disks: Disks;
}): Provision {
  return async ({ spare: wanted, insertRecord, fillDisk, rollBack, signal }) => {
    const spare = wanted && (await warmPool.take(wanted));
    const id = spare?.spec.id ?? randomUUID();
    const machine = await insertRecord(id).catch((error: unknown) => {
      if (spare) warmPool.putBack(spare);
      throw error;
    });
    try {
      return await fleet.withLock(id, async ({ powerOn }) => {
        if (!spare) await disks.forRuntime(machine.runtime).create(id);
        await fillDisk?.(id);
        const guest = await powerOn(signal, spare?.guest);
        if (spare) await Promise.all([warmPool.claim(spare), guest.rename(hostnameOf(machine))]);
        signal.throwIfAborted();
        return { machine, guest };
      });
    } catch (error) {
      spare?.guest.kill();
      await rollBack(id);
      throw error;
    } finally {
      if (wanted) warmPool.refill();
    }
  };
}
