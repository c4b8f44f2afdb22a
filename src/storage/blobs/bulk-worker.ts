import { mkdirSync, renameSync, utimesSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { parentPort, workerData } from 'node:worker_threads';
import { lowerPriority } from '../../lib/process/process-priority.js';

/**
 * A message to the worker. `bytes` holds several blobs end to end, and `blobs` gives the final path and size of each.
 * Undefined means that the batch is over, and the worker should rename everything that it has written to its final
 * path.
 */
export type BulkJob = { bytes: Uint8Array; blobs: [path: string, size: number][] } | undefined;

const folder: string = workerData;
const paths: string[] = [];
const tempPath = (number: number): string => join(folder, `${number}`);

/**
 * Updates a blob's modification time, so that it is not garbage-collected. Returns false if the blob does not exist.
 */
function touchIfExists(path: string): boolean {
  const now = new Date();
  try {
    utimesSync(path, now, now);
    return true;
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === 'ENOENT') return false;
    throw error;
  }
}

function write({ bytes, blobs }: NonNullable<BulkJob>): void {
  let offset = 0;
  for (const [path, size] of blobs) {
    if (!touchIfExists(path))
      writeFileSync(tempPath(paths.push(path) - 1), bytes.subarray(offset, offset + size), { mode: 0o400 });
    offset += size;
  }
}

// Each new blob causes an expected ENOENT, and capturing its stack trace would cost as much as the write.
Error.stackTraceLimit = 0;
lowerPriority(0);
mkdirSync(folder, { mode: 0o700 });
parentPort?.on('message', (job: BulkJob) => {
  if (job) write(job);
  else for (const [number, path] of paths.entries()) renameSync(tempPath(number), path);
  parentPort?.postMessage(undefined);
});
