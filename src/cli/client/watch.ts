import { once } from 'node:events';
import { stat } from 'node:fs/promises';
import { basename, dirname } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { watch } from 'chokidar';
import { ALWAYS_IGNORED } from './local-files.js';

/**
 * How long files must stay unchanged before the action runs. It is long enough for an editor to put a file back after
 * moving it away, and for a build to write its next file.
 */
const DEBOUNCE_MS = 200;
/** The longest debounce, so that a file that is written constantly cannot postpone a run forever. */
const MAX_DEBOUNCE_MS = 3000;

/**
 * Runs `action` now, and again after each burst of changes under `root`. Runs never overlap. The promise never
 * resolves.
 */
export async function watchAndRun(
  root: string,
  action: () => Promise<void>,
  onError: (error: unknown) => void,
): Promise<never> {
  // Always watch a folder, because a watch on a file ends when another file is renamed over it.
  const isFolder = (await stat(root)).isDirectory();
  const watchedFolder = isFolder ? root : dirname(root);
  const ignored = (path: string): boolean =>
    path !== watchedFolder && (isFolder ? ALWAYS_IGNORED.test(basename(path)) : path !== root);
  const watcher = watch(watchedFolder, { ignoreInitial: true, followSymlinks: false, ignored });
  let changedAt = 0;
  let wake = (): void => {};
  function onChange(): void {
    changedAt = Date.now();
    wake();
  }
  // Listen to 'raw' as well, because Chokidar leaves a change out of 'all' if it closely follows another.
  watcher.on('all', onChange).on('raw', onChange).on('error', onError);
  await once(watcher, 'ready');

  for (;;) {
    changedAt = 0;
    await action().catch(onError);
    if (changedAt === 0)
      await new Promise<void>((resolve) => {
        wake = resolve;
      });
    for (const deadline = Date.now() + MAX_DEBOUNCE_MS; Date.now() < Math.min(changedAt + DEBOUNCE_MS, deadline); )
      await sleep(DEBOUNCE_MS / 4);
  }
}
