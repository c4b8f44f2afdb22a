import { availableParallelism, totalmem } from 'node:os';
import { BerthError } from '../../lib/errors.js';
import { formatMib } from '../../lib/text/units.js';
import type { MachineSize } from '../drivers/driver.js';

const MIN_SIZE = { memoryMib: 256, diskMib: 128 };
const MAX_CPUS = 32;
/**
 * The share of a host's memory that machines may use. The rest is for the host itself, and for the server if it runs
 * there.
 */
const MEMORY_SHARE = 0.85;

/** The capacity of a host that machines can run on. */
export interface HostCapacity {
  cpus: number;
  memoryMib: number;
}

/** The limits on machine sizes, on this host or on a cluster's hosts. */
export interface MachineSizes {
  /** Returns the total memory available to running machines. */
  totalMemoryMib(): number;
  /** Returns the largest size that fits on every host. */
  maxSize(): HostCapacity;
  defaultSize(): MachineSize;
  /**
   * Applies the fields given in `requested` to `from`, or to the default size. Throws if the result is out of range.
   */
  resolve(requested: Partial<MachineSize>, from?: MachineSize): MachineSize;
}

function thisHost(): HostCapacity {
  const bytes = Math.min(totalmem(), process.constrainedMemory() || Number.POSITIVE_INFINITY);
  return { cpus: availableParallelism(), memoryMib: bytes / 2 ** 20 };
}

/**
 * Creates the size limits for the hosts that `clusterHosts` returns. Whenever that list is empty, the limits are those
 * of this host.
 */
export function createMachineSizes(clusterHosts: () => HostCapacity[]): MachineSizes {
  function hosts(): HostCapacity[] {
    const all = clusterHosts().length > 0 ? clusterHosts() : [thisHost()];
    return all.map(({ cpus, memoryMib }) => ({ cpus, memoryMib: Math.floor(memoryMib * MEMORY_SHARE) }));
  }
  const smallest = (resource: keyof HostCapacity): number => Math.min(...hosts().map((host) => host[resource]));
  const maxSize = (): HostCapacity => ({
    cpus: Math.min(smallest('cpus'), MAX_CPUS),
    memoryMib: smallest('memoryMib'),
  });
  const defaultSize = (): MachineSize => ({
    cpus: 1,
    // Use the larger of these sizes that lets three machines fit on the smallest host.
    memoryMib: [1024, 512].find((mib) => mib * 3 <= maxSize().memoryMib) ?? MIN_SIZE.memoryMib,
    diskMib: 10_240,
  });

  return {
    maxSize,
    defaultSize,
    totalMemoryMib: () => hosts().reduce((sum, { memoryMib }) => sum + memoryMib, 0),
    resolve(requested, from = defaultSize()) {
      const size = {
        cpus: requested.cpus ?? from.cpus,
        memoryMib: requested.memoryMib ?? from.memoryMib,
        diskMib: requested.diskMib ?? from.diskMib,
      };
      const { cpus, memoryMib } = maxSize();
      const refuse = (message: string, flag: string): never => {
        throw new BerthError({ code: 'bad_size', message, fix: `Choose another ${flag}.` });
      };
      if (size.cpus > cpus) refuse(`A machine on this host can have at most ${cpus} CPUs.`, '--cpus');
      if (size.memoryMib < MIN_SIZE.memoryMib || size.memoryMib > memoryMib) {
        const range = `from ${formatMib(MIN_SIZE.memoryMib)} to ${formatMib(memoryMib)}`;
        refuse(`A machine on this host can have ${range} of memory.`, '--memory');
      }
      if (size.diskMib < MIN_SIZE.diskMib)
        refuse(`A disk must have at least ${formatMib(MIN_SIZE.diskMib)}.`, '--disk');
      return size;
    },
  };
}

export function sizeOf(row: { cpus: number; memory_mib: number; disk_mib: number }): MachineSize {
  return { cpus: row.cpus, memoryMib: row.memory_mib, diskMib: row.disk_mib };
}

export function sizeColumns({ cpus, memoryMib, diskMib }: MachineSize): {
  cpus: number;
  memory_mib: number;
  disk_mib: number;
} {
  return { cpus, memory_mib: memoryMib, disk_mib: diskMib };
}

export function cannotShrinkError(diskMib: number): BerthError {
  return new BerthError({
    code: 'bad_size',
    message: `A disk can only grow, and this one has ${formatMib(diskMib)}.`,
    fix: 'Choose a larger --disk.',
  });
}
