import { availableParallelism, totalmem } from 'node:os';
import { BerthError } from '../lib/errors.js';
import { formatMib } from '../lib/units.js';
import type { Size } from './drivers/driver.js';

const LEAST = { memoryMib: 256, diskMib: 128 };
const MOST_CPUS = 32;
/** The rest is for the server itself, and the host. */
const MEMORY_SHARE = 0.85;

/** The memory that running machines may have between them. */
export function hostMemoryMib(): number {
  return Math.floor(
    (Math.min(totalmem(), process.constrainedMemory() || Number.POSITIVE_INFINITY) * MEMORY_SHARE) / 2 ** 20,
  );
}

export function defaultSize(): Size {
  return {
    cpus: 1,
    memoryMib: [1024, 512].find((mib) => mib * 3 <= hostMemoryMib()) ?? LEAST.memoryMib,
    diskMib: 10_240,
  };
}

/** `from`, with the parts of `wanted` that are given. It throws unless this host could run a machine of that size. */
export function resized(from: Size, wanted: Partial<Size>): Size {
  const size = {
    cpus: wanted.cpus ?? from.cpus,
    memoryMib: wanted.memoryMib ?? from.memoryMib,
    diskMib: wanted.diskMib ?? from.diskMib,
  };
  const mostCpus = Math.min(availableParallelism(), MOST_CPUS);
  const refuse = (message: string, flag: string): never => {
    throw new BerthError({ code: 'bad_size', message, fix: `Choose another ${flag}.` });
  };
  if (size.cpus > mostCpus) refuse(`A machine on this host can have at most ${mostCpus} CPUs.`, '--cpus');
  if (size.memoryMib < LEAST.memoryMib || size.memoryMib > hostMemoryMib()) {
    refuse(
      `A machine on this host can have from ${formatMib(LEAST.memoryMib)} to ${formatMib(hostMemoryMib())} of memory.`,
      '--memory',
    );
  }
  if (size.diskMib < LEAST.diskMib) refuse(`A disk must have at least ${formatMib(LEAST.diskMib)}.`, '--disk');
  return size;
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
