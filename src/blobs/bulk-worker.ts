import { mkdirSync, renameSync, utimesSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { parentPort, workerData } from 'node:worker_threads';
import { giveWay } from '../lib/priority.js';

/**
 * A run of concatenated blobs, with the path and size of each. An undefined job renames all blobs written so far to
 * their final paths.
 */
export type BulkJob = { bytes: Uint8Array; blobs: [path: string, size: number][] } | undefined;

const folder: string = workerData;
const paths: string[] = [];
const draft = (number: number): string => join(folder, `${number}`);

/**
 * Updates a blob's modification time, so that it is not garbage-collected. Returns false if the blob does not exist.
 */
function touched(path: string): boolean {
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
  let at = 0;
  for (const [path, size] of blobs) {
    if (!touched(path)) writeFileSync(draft(paths.push(path) - 1), bytes.subarray(at, at + size), { mode: 0o400 });
    at += size;
  }
}

// Each new blob causes an expected ENOENT, and capturing its stack trace would cost as much as the write.
Error.stackTraceLimit = 0;
giveWay(0);
mkdirSync(folder, { mode: 0o700 });
parentPort?.on('message', (job: BulkJob) => {
  if (job) write(job);
  else for (const [number, path] of paths.entries()) renameSync(draft(number), path);
  parentPort?.postMessage(undefined);
});
