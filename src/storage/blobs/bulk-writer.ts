import { once } from 'node:events';
import { Worker } from 'node:worker_threads';
import { removeTree } from '../../lib/fs/files.js';
import { runTool } from '../../lib/process/child-process.js';
import type { BulkJob } from './bulk-worker.js';

const JOB_LIMITS = { blobs: 250, bytes: 1e6 };

/** Writes many small blobs in a worker thread, with one disk sync for all of them instead of one each. */
export interface BulkWriter {
  /** Queues a blob. Resolves when the writer can accept more. */
  add(path: string, content: Buffer): Promise<void>;
  /** Syncs the blobs to disk, then renames each to its final path. */
  finish(): Promise<void>;
  /** Stops the thread, and discards any blobs that `finish` has not renamed. */
  close(): Promise<void>;
}

/** Starts a bulk writer. `folder` is an unused path on the same file system as the blobs. */
export function startBulkWriter(folder: string): BulkWriter {
  const worker = new Worker(new URL('./bulk-worker.js', import.meta.url), { workerData: folder });
  const failed = once(worker, 'exit').then(() => Promise.reject(new Error('the thread that writes blobs has ended')));
  let [pending, size] = [new Map<string, Buffer>(), 0];
  let lastJob: Promise<unknown> = Promise.resolve();
  failed.catch(() => {});

  /**
   * Queues a job for the worker, and resolves when the previous job is done. This lets the caller collect the next
   * job's blobs while the worker writes this one.
   */
  function send(job: BulkJob): Promise<unknown> {
    const previousJob = lastJob;
    lastJob = previousJob.then(() => {
      worker.postMessage(job);
      return Promise.race([once(worker, 'message'), failed]);
    });
    lastJob.catch(() => {});
    return previousJob;
  }

  function sendPending(): Promise<unknown> {
    const all = [...pending];
    [pending, size] = [new Map(), 0];
    return send({
      bytes: Buffer.concat(all.map(([, content]) => content)),
      blobs: all.map(([path, { length }]) => [path, length]),
    });
  }

  return {
    async add(path, content) {
      size += content.length;
      if (pending.set(path, content).size >= JOB_LIMITS.blobs || size >= JOB_LIMITS.bytes) await sendPending();
    },
    async finish() {
      await sendPending().then(() => lastJob);
      await runTool('sync', ['--file-system', folder]);
      await send(undefined).then(() => lastJob);
    },
    close: () => worker.terminate().then(() => removeTree(folder)),
  };
}
