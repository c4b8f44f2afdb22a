import { availableParallelism, totalmem } from 'node:os';
import { BerthError } from '../lib/errors.js';
import { formatMib } from '../lib/units.js';
import type { Size } from './drivers/driver.js';

const LEAST = { memoryMib: 256, diskMib: 128 };
const MOST_CPUS = 32;
/**
 * The share of a host's memory that machines may use. The rest is for the host itself, and for the server if it runs
 * there.
 */
const MEMORY_SHARE = 0.85;

/** The capacity of a host that machines can run on. */
export interface Host {
  cpus: number;
  memoryMib: number;
}

/** The limits on machine sizes, on this host or on a cluster's hosts. */
export interface Sizes {
  /** Returns the total memory available to running machines. */
  allMemoryMib(): number;
  /** Returns the largest size that fits on every host. */
  most(): Host;
  usual(): Size;
  /**
   * Applies the fields given in `requested` to `from`, or to the default size. Throws if the result is out of range.
   */
  resized(wanted: Partial<Size>, from?: Size): Size;
}

function thisHost(): Host {
  const bytes = Math.min(totalmem(), process.constrainedMemory() || Number.POSITIVE_INFINITY);
  return { cpus: availableParallelism(), memoryMib: bytes / 2 ** 20 };
}

/** Creates the size limits for the hosts that `clusterHosts` returns, or for this host while it returns none. */
export function createSizes(known: () => Host[]): Sizes {
  function hosts(): Host[] {
    const all = known().length > 0 ? known() : [thisHost()];
    return all.map(({ cpus, memoryMib }) => ({ cpus, memoryMib: Math.floor(memoryMib * MEMORY_SHARE) }));
  }
  const least = (what: keyof Host): number => Math.min(...hosts().map((host) => host[what]));
  const most = (): Host => ({ cpus: Math.min(least('cpus'), MOST_CPUS), memoryMib: least('memoryMib') });
  const usual = (): Size => ({
    cpus: 1,
    memoryMib: [1024, 512].find((mib) => mib * 3 <= most().memoryMib) ?? LEAST.memoryMib,
    diskMib: 10_240,
  });

  return {
    most,
    usual,
    allMemoryMib: () => hosts().reduce((sum, { memoryMib }) => sum + memoryMib, 0),
    resized(wanted, from = usual()) {
      const size = {
        cpus: wanted.cpus ?? from.cpus,
        memoryMib: wanted.memoryMib ?? from.memoryMib,
        diskMib: wanted.diskMib ?? from.diskMib,
      };
      const { cpus, memoryMib } = most();
      const refuse = (message: string, flag: string): never => {
        throw new BerthError({ code: 'bad_size', message, fix: `Choose another ${flag}.` });
      };
      if (size.cpus > cpus) refuse(`A machine on this host can have at most ${cpus} CPUs.`, '--cpus');
      if (size.memoryMib < LEAST.memoryMib || size.memoryMib > memoryMib) {
        const range = `from ${formatMib(LEAST.memoryMib)} to ${formatMib(memoryMib)}`;
        refuse(`A machine on this host can have ${range} of memory.`, '--memory');
      }
      if (size.diskMib < LEAST.diskMib) refuse(`A disk must have at least ${formatMib(LEAST.diskMib)}.`, '--disk');
      return size;
    },
  };
}

export function sizeOf(row: { cpus: number; memory_mib: number; disk_mib: number }): Size {
  return { cpus: row.cpus, memoryMib: row.memory_mib, diskMib: row.disk_mib };
}

export function sizeColumns({ cpus, memoryMib, diskMib }: Size): {
  cpus: number;
  memory_mib: number;
  disk_mib: number;
} {
  return { cpus, memory_mib: memoryMib, disk_mib: diskMib };
}

export function cannotShrink(diskMib: number): BerthError {
  return new BerthError({
    code: 'bad_size',
    message: `A disk can only grow, and this one has ${formatMib(diskMib)}.`,
    fix: 'Choose a larger --disk.',
  });
}
