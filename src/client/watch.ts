import { once } from 'node:events';
import { stat } from 'node:fs/promises';
import { basename, dirname } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { watch } from 'chokidar';
import { NEVER } from './scan.js';

/** Long enough for an editor to put a file back after moving it away, and for a build to write its next. */
const QUIET_MS = 200;
/** Something that is always being written must not hold everything else up. */
const MOST_WAIT_MS = 3000;

/** Runs `act` now, and again after each burst of changes under `root`. One run at a time. It never resolves. */
export async function onEachSave(
  root: string,
  act: () => Promise<void>,
  onError: (error: unknown) => void,
): Promise<never> {
  // A watch on a file ends when another is renamed over it, so it is always a folder that is watched.
  const isFolder = (await stat(root)).isDirectory();
  const top = isFolder ? root : dirname(root);
  const ignored = (path: string): boolean => path !== top && (isFolder ? NEVER.test(basename(path)) : path !== root);
  const watcher = watch(top, { ignoreInitial: true, followSymlinks: false, ignored });
  let changedAt = 0;
  let wake = (): void => {};
  function changed(): void {
    changedAt = Date.now();
    wake();
  }
  // Chokidar drops a change that follows another closely, and only the raw event tells of it.
  watcher.on('all', changed).on('raw', changed).on('error', onError);
  await once(watcher, 'ready');

  for (;;) {
    changedAt = 0;
    await act().catch(onError);
    if (changedAt === 0)
      await new Promise<void>((resolve) => {
        wake = resolve;
      });
    for (const latest = Date.now() + MOST_WAIT_MS; Date.now() < Math.min(changedAt + QUIET_MS, latest); )
      await sleep(QUIET_MS / 4);
  }
}
