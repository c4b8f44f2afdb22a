import { readFileSync } from 'node:fs';

/**
 * Reads a file, or returns '' if it cannot. This is for /proc, where a process can exit between listing and reading.
 */
export function readIfThere(path) {
  try {
    return readFileSync(path, 'utf8');
  } catch {
    return '';
  }
}

/** Returns the pids of a process's children, their children, and so on. */
export function descendants(pid) {
  const children = readIfThere(`/proc/${pid}/task/${pid}/children`).split(' ').filter(Boolean);
  return children.flatMap((child) => [child, ...descendants(child)]);
}
