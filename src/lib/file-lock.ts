import { open } from 'node:fs/promises';
import { succeeds } from './process.js';

export interface FileLock {
  release(): Promise<void>;
}

/**
 * Takes an exclusive lock, or resolves to undefined if another process has it. `flock` locks the open file that we lend
 * it, so the lock stays after `flock` exits and the kernel drops it however this process ends.
 */
export async function tryLock(path: string, waitSeconds = 0): Promise<FileLock | undefined> {
  const file = await open(path, 'a', 0o600);
  const how = waitSeconds > 0 ? ['--wait', String(waitSeconds)] : ['--nonblock'];
  if (await succeeds('flock', [...how, '3'], { stdio: ['ignore', 'ignore', 'pipe', file.fd] })) {
    return { release: () => file.close() };
  }
  await file.close();
  return undefined;
}
