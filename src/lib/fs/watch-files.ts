import { once } from 'node:events';
import { chokidar } from '../async/lazy-imports.js';

const POLL_MS = 500;

/**
 * Calls `onChange` when one of a few files may have changed, and resolves to a function that stops watching. It polls,
 * which is cheap at this scale and keeps working when editors, certbot or secret mounts rename files and repoint links.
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
  // Only the raw event reports a replacement file that has the same size and is not newer.
  watcher.on('all', onChange).on('raw', onChange).on('error', onError);
  await once(watcher, 'ready');
  return () => watcher.close();
}
