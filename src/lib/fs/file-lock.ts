import { open } from 'node:fs/promises';
import { toolSucceeds } from '../process/child-process.js';

export interface FileLock {
  /** The locked file's descriptor. A child process that inherits it holds the lock for as long as it runs. */
  descriptor: number;
  release(): Promise<void>;
}

/**
 * Locks a file by passing its open descriptor to the flock(1) program. The lock belongs to the open file, so it remains
 * after `flock` exits. The kernel releases it when this process ends, even in a crash.
 */
async function lock(path: string, options: string[], signal?: AbortSignal): Promise<FileLock | undefined> {
  const file = await open(path, 'a', 0o600);
  let held = false;
  try {
    held = await toolSucceeds('flock', [...options, '3'], { stdio: ['ignore', 'ignore', 'pipe', file.fd], signal });
    return held ? { descriptor: file.fd, release: () => file.close() } : undefined;
  } finally {
    if (!held) await file.close();
  }
}

/** Takes an exclusive lock, or resolves to undefined if another process has it. */
export function tryLock(path: string): Promise<FileLock | undefined> {
  return lock(path, ['--nonblock']);
}

/** Waits for an exclusive lock, and holds it while `task` runs. */
export async function withFileLock<T>(
  path: string,
  signal: AbortSignal | undefined,
  task: (held: FileLock) => Promise<T>,
): Promise<T> {
  const held = await lock(path, [], signal);
  if (!held) throw new Error(`could not lock ${path}`);
  try {
    return await task(held);
  } finally {
    await held.release();
  }
}
