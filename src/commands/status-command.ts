import { availableParallelism, freemem, loadavg, totalmem } from 'node:os';
import { z } from 'zod';
import { count, formatMib } from '../lib/units.js';
import type { Machines } from '../machines/machines.js';
import { hostMemoryMib } from '../machines/sizes.js';
import { type Command, command } from './command.js';
import { fields } from './layout.js';

export interface HostStatus {
  cpus: number;
  /** Over the last 1, 5 and 15 minutes. */
  load: number[];
  memoryMib: number;
  freeMemoryMib: number;
  /** Those of apps and builds too. Each counts with its whole size, used or not. */
  machines: { running: number; memoryMib: number; allowedMemoryMib: number };
}

const mib = (bytes: number): number => Math.round(bytes / 2 ** 20);

export function statusCommand({ machines }: { machines: Machines }): Command {
  return command({
    name: 'admin status',
    summary: 'Show how busy the host is, and how much room it has for machines',
    role: 'admin',
    scope: 'key',
    args: z.object({}),
    run: async (): Promise<HostStatus> => ({
      ...{ cpus: availableParallelism(), load: loadavg(), memoryMib: mib(totalmem()), freeMemoryMib: mib(freemem()) },
      machines: { ...machines.fleet.load(), allowedMemoryMib: hostMemoryMib() },
    }),
    render: ({ cpus, load, memoryMib, freeMemoryMib, machines: fleet }) =>
      fields([
        ['Load', `${load.map((each) => each.toFixed(2)).join(' ')}, on ${count(cpus, 'CPU')}`],
        ['Memory', `${formatMib(freeMemoryMib)} free of ${formatMib(memoryMib)}`],
        [
          'Machines',
          `${fleet.running} running, with ${formatMib(fleet.memoryMib)} of ${formatMib(fleet.allowedMemoryMib)}`,
        ],
      ]),
  });
}
