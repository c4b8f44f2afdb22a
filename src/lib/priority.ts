import { writeFileSync } from 'node:fs';
import { getPriority, setPriority } from 'node:os';

/** Six steps of niceness leave a process about a quarter of the server's share of a busy core. */
const STEPS = 6;
export const SHARE_OF_SERVER = 0.25;

/**
 * Has a process, and what it starts from now on, give way to the server, which every visitor waits for. With 0 it is the
 * calling thread. Where the kernel shares cores out by session, one that `leadsSession` has to be lowered there too.
 */
export function giveWay(pid: number | undefined, leadsSession = false): void {
  if (pid === undefined) return;
  try {
    const nice = Math.min(19, getPriority() + STEPS);
    setPriority(pid, nice);
    if (leadsSession) writeFileSync(`/proc/${pid}/autogroup`, `${nice}`);
  } catch {
    // It has ended already, or the kernel has no such groups.
  }
}
