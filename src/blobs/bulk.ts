import { once } from 'node:events';
import { Worker } from 'node:worker_threads';
import { removeTree } from '../lib/files.js';
import { runTool } from '../lib/process.js';
import type { BulkJob } from './bulk-worker.js';

const JOB = { blobs: 250, bytes: 1e6 };

/** Writes many small blobs in a thread, and waits for the disk once for all of them rather than once for each. */
export interface Bulk {
  /** Resolves when there is room for more. */
  add(path: string, content: Buffer): Promise<void>;
  /** Gives each blob its path, once all their bytes are on disk. */
  finish(): Promise<void>;
  /** Drops whatever was not finished. */
  close(): Promise<void>;
}

/** `folder` is a free path on the blobs' file system. */
export function startBulk(folder: string): Bulk {
  const worker = new Worker(new URL('./bulk-worker.js', import.meta.url), { workerData: folder });
  const failed = once(worker, 'exit').then(() => Promise.reject(new Error('the thread that writes blobs has ended')));
  let [held, size] = [new Map<string, Buffer>(), 0];
  let last: Promise<unknown> = Promise.resolve();
  failed.catch(() => {});

  /** Resolves when the job before has been done, so the thread writes one while the next is gathered. */
  function send(job: BulkJob): Promise<unknown> {
    const before = last;
    last = before.then(() => {
      worker.postMessage(job);
      return Promise.race([once(worker, 'message'), failed]);
    });
    last.catch(() => {});
    return before;
  }

  function sendHeld(): Promise<unknown> {
    const all = [...held];
    [held, size] = [new Map(), 0];
    return send({
      bytes: Buffer.concat(all.map(([, content]) => content)),
      blobs: all.map(([path, { length }]) => [path, length]),
    });
  }

  return {
    async add(path, content) {
      size += content.length;
      if (held.set(path, content).size >= JOB.blobs || size >= JOB.bytes) await sendHeld();
    },
    async finish() {
      await sendHeld().then(() => last);
      await runTool('sync', ['--file-system', folder]);
      await send(undefined).then(() => last);
    },
    close: () => worker.terminate().then(() => removeTree(folder)),
  };
}
