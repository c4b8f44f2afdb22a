import { open } from 'node:fs/promises';
import { succeeds } from './process.js';

export interface FileLock {
  /** A child that inherits this keeps the lock held for as long as it lives. */
  descriptor: number;
  release(): Promise<void>;
}

/**
 * `flock` locks the open file that we lend it, so the lock stays after `flock` exits and the kernel drops it however
 * this process ends.
 */
async function lock(path: string, options: string[], signal?: AbortSignal): Promise<FileLock | undefined> {
  const file = await open(path, 'a', 0o600);
  let held = false;
  try {
    held = await succeeds('flock', [...options, '3'], { stdio: ['ignore', 'ignore', 'pipe', file.fd], signal });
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
