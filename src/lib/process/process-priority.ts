import { writeFileSync } from 'node:fs';
import { getPriority, setPriority } from 'node:os';

/** Six steps of niceness give a process about a quarter of the CPU time that the server gets on a busy core. */
const NICE_INCREMENT = 6;
export const LOW_PRIORITY_CPU_SHARE = 0.25;

/**
 * Lowers the CPU priority of a process and its future children below the server's, so that they cannot slow down
 * visitors' requests. A `pid` of 0 means the calling thread.
 *
 * Set `leadsSession` if the process is a session leader. With autogroup scheduling, the kernel divides CPU time between
 * sessions first, so the session's priority must be lowered too (see sched(7)).
 */
export function lowerPriority(pid: number | undefined, leadsSession = false): void {
  if (pid === undefined) return;
  try {
    const nice = Math.min(19, getPriority() + NICE_INCREMENT);
    setPriority(pid, nice);
    if (leadsSession) writeFileSync(`/proc/${pid}/autogroup`, `${nice}`);
  } catch {
    // The process has already exited, or the kernel has no autogroups.
  }
}
