import { statfs } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Machines } from '../machines/machines.js';
import type { Machine } from '../machines/records.js';

const GLANCE_MS = 250;
const MEASURE_MS = 10_000;

/**
 * Resolves if a build in a sandbox exceeds its disk limit. A sandbox's disk is a plain folder, so nothing else enforces
 * the limit.
 *
 * Measuring a folder is slow, so it is done rarely, and sooner when the host's free space has dropped significantly.
 */
export async function diskOutgrown(machines: Machines, machine: Machine, signal: AbortSignal): Promise<void> {
  const { disks, volumes } = machines;
  async function freeMib(): Promise<number> {
    const { bfree, bsize } = await statfs(disks.local.root);
    return (bfree * bsize) / 2 ** 20;
  }

  for (let used = 0, pause = MEASURE_MS; used <= machine.disk_mib; ) {
    const [due, alarm] = [Date.now() + pause, (await freeMib()) - (machine.disk_mib - used) / 2];
    do await sleep(GLANCE_MS, undefined, { signal });
    while (Date.now() < due && (await freeMib()) > alarm);
    const began = Date.now();
    used = (await disks.usedMib(machine.id)) + (await volumes.caches.usedMib(machine.app_id ?? ''));
    pause = Math.max(MEASURE_MS, 10 * (Date.now() - began));
  }
}
