/** Cleans up what a killed git process leaves in a repository. */
import { readdir, rm, stat } from 'node:fs/promises';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { ifPresent, removeTree } from '../../lib/fs/files.js';

/** Git holds a lock only briefly, so an older one is stale. */
const ABANDONED_LOCK_MS = 10_000;
const POLL_MS = 100;

/**
 * Waits for each of git's lock files in a repository to disappear, and removes any that is stale. Git never removes a
 * stale lock itself, so it would refuse every later update of that ref.
 */
export async function clearStaleLocks(repository: string): Promise<void> {
  const [top, refs] = await Promise.all([readdir(repository), readdir(join(repository, 'refs'), { recursive: true })]);
  const locks = [...top, ...refs.map((name) => join('refs', name))].filter((name) => name.endsWith('.lock'));
  const until = Date.now() + ABANDONED_LOCK_MS;
  for (const path of locks.map((name) => join(repository, name))) {
    const first = await ifPresent(stat(path));
    for (let now = first; now && now.ctimeMs === first?.ctimeMs; now = await ifPresent(stat(path))) {
      if (Date.now() > Math.min(until, now.mtimeMs + ABANDONED_LOCK_MS)) await rm(path, { force: true });
      else await sleep(POLL_MS);
    }
  }
}

/** Returns true if nothing in a folder has been written since `time`. */
export async function isIdleSince(folder: string, time: number): Promise<boolean> {
  for (const name of ['', ...((await ifPresent(readdir(folder, { recursive: true }))) ?? [])])
    if (((await ifPresent(stat(join(folder, name))))?.mtimeMs ?? 0) >= time) return false;
  return true;
}

/**
 * Removes the temporary folders in which git keeps the objects of a push until the push is accepted. A killed git
 * leaves them behind. Folders that have been written to since `time` are kept.
 */
export async function clearQuarantines(repository: string, time: number): Promise<void> {
  const objects = join(repository, 'objects');
  for (const name of (await ifPresent(readdir(objects))) ?? [])
    if (/^(tmp_objdir-)?incoming-/.test(name) && (await isIdleSince(join(objects, name), time)))
      await removeTree(join(objects, name));
}
