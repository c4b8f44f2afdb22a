import { mkdirSync, renameSync, utimesSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { parentPort, workerData } from 'node:worker_threads';
import { giveWay } from '../lib/priority.js';

/** Blobs laid end to end, with the path and the size of each. With none, those so far get their paths. */
export type BulkJob = { bytes: Uint8Array; blobs: [path: string, size: number][] } | undefined;

const folder: string = workerData;
const paths: string[] = [];
const draft = (number: number): string => join(folder, `${number}`);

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

// Errors are expected here, one for each new blob, and their stacks would cost as much as the writing.
Error.stackTraceLimit = 0;
giveWay(0);
mkdirSync(folder, { mode: 0o700 });
parentPort?.on('message', (job: BulkJob) => {
  if (job) write(job);
  else for (const [number, path] of paths.entries()) renameSync(draft(number), path);
  parentPort?.postMessage(undefined);
});
