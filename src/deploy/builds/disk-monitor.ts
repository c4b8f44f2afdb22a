import { statfs } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Disks, Machine, Volumes } from '../../machines/index.js';

const FREE_SPACE_POLL_MS = 250;
const MEASURE_INTERVAL_MS = 10_000;

/**
 * Resolves if a build in a sandbox exceeds its disk limit. A sandbox's disk is a plain folder, so nothing else enforces
 * the limit.
 *
 * Measuring the folder is slow, so it is done only every ten seconds or more. The host's free space is cheap to poll,
 * and triggers an early measurement if it drops by half of what the build has left.
 */
export async function waitForDiskOverrun(
  { disks, volumes }: { disks: Disks; volumes: Volumes },
  machine: Machine,
  signal: AbortSignal,
): Promise<void> {
  async function freeMib(): Promise<number> {
    const { bfree, bsize } = await statfs(disks.local.root);
    return (bfree * bsize) / 2 ** 20;
  }

  for (let usedMib = 0, intervalMs = MEASURE_INTERVAL_MS; usedMib <= machine.disk_mib; ) {
    const [nextMeasureAt, freeMibThreshold] = [
      Date.now() + intervalMs,
      (await freeMib()) - (machine.disk_mib - usedMib) / 2,
    ];
    do await sleep(FREE_SPACE_POLL_MS, undefined, { signal });
    while (Date.now() < nextMeasureAt && (await freeMib()) > freeMibThreshold);
    const startedAt = Date.now();
    usedMib = (await disks.usedMib(machine.id)) + (await volumes.caches.usedMib(machine.app_id ?? ''));
    intervalMs = Math.max(MEASURE_INTERVAL_MS, 10 * (Date.now() - startedAt));
  }
}
