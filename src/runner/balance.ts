import type { Run } from './run.js';
import type { Slot } from './slot.js';

const readyRuns = ({ live, copies }: Slot): Run[] =>
  [live, ...copies].flatMap((each) => (each?.run?.ready ? each.run : []));

/**
 * Picks the process group with the fewest open requests, round-robin among ties. One that fails its health check is
 * used only if all do.
 */
export function chooseRun(slot: Slot): Run | undefined {
  if (slot.copies.length === 0) return slot.live?.run?.ready ? slot.live.run : undefined;
  const ready = readyRuns(slot);
  const healthy = ready.filter((run) => !run.sick);
  const among = healthy.length > 0 ? healthy : ready;
  const fewest = Math.min(...among.map(({ traffic }) => traffic.load()));
  const idlest = among.filter(({ traffic }) => traffic.load() === fewest);
  return idlest[slot.chosen++ % idlest.length];
}

/**
 * Starts a health check of each ready replica. An app with one machine is not checked, since its requests have nowhere
 * else to go.
 */
export function checkHealth(slot: Slot): void {
  if (slot.copies.length > 0) for (const run of readyRuns(slot)) run.checkHealth();
}
