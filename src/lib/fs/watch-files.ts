import { once } from 'node:events';
import { chokidar } from '../async/lazy-imports.js';

const POLL_MS = 500;

/**
 * Calls `onChange` when one of `paths` may have changed, and resolves to a function that stops watching. It polls,
 * which is cheap for a few files. Unlike inotify, polling keeps working when an editor, certbot or a secret mount
 * replaces a file or changes a symbolic link.
 */
export async function watchFiles(
  paths: string[],
  onChange: () => void,
  onError: (error: unknown) => void,
): Promise<() => Promise<void>> {
  const watcher = chokidar().watch(paths, {
    ignoreInitial: true,
    usePolling: true,
    interval: POLL_MS,
    binaryInterval: POLL_MS,
  });
  // Listen for 'raw' too, because chokidar emits no other event if a file is replaced by one that has the same size and
  // is not newer.
  watcher.on('all', onChange).on('raw', onChange).on('error', onError);
  await once(watcher, 'ready');
  return () => watcher.close();
}
