/**
 * The server's handle on a machine that the cluster runs. The handle's connections can drop and reconnect without
 * affecting the machine.
 */
import { once } from 'node:events';
import { PassThrough } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import { z } from 'zod';
import { errorMessage } from '../../lib/errors.js';
import { aborted } from '../../lib/signals.js';
import type { Instance } from '../drivers/driver.js';
import { notesIn } from '../drivers/notes.js';
import type { Exec } from './exec.js';
import type { ClusterInstance, Instances } from './instances.js';

const FIRST_RETRY_MS = 25;
const LONGEST_RETRY_MS = 2000;
/**
 * How long the cluster may be unreachable, as during an upgrade, before a connection fails or an attempt to kill a
 * machine is abandoned.
 */
const PATIENCE_MS = 20_000;

/** The runtime state file of a cluster machine. `run` identifies the boot that the state belongs to. */
export const clusterNotes = (folder: string) => notesIn(folder, z.object({ run: z.string() }));

/** Whether the instance is still running the boot that `run` identifies. */
export const isRun = (instance: ClusterInstance | undefined, run: string): boolean =>
  instance?.last_used_at === run && instance.status !== 'Stopped';

export interface HoldOptions {
  exec: Exec;
  instances: Instances;
  /** Throws if another server may be managing the machines. */
  checkInCharge(): void;
  /** Aborts as soon as the server starts to shut down. */
  signal: AbortSignal;
}

/** Connects to a running instance, and returns the driver's handle for it. */
export function hold(
  { exec, instances, checkInCharge, signal: closing }: HoldOptions,
  { name, folder, run, isVm }: { name: string; folder: string; run: string; isVm: boolean },
): Instance {
  const [input, output] = [new PassThrough(), new PassThrough()];
  const over = new AbortController();
  const notes = clusterNotes(folder);
  const reach = (what: string) => exec(name, ['/.berth/bin/sh', '/.berth/scripts/reach', what]);
  const pause = (ms: number): Promise<void> => sleep(ms, undefined, { signal: over.signal }).catch(() => {});
  let failure: string | undefined;
  let killing: Promise<void> | undefined;

  async function followConsole(): Promise<void> {
    const stream = await reach('console');
    const hangUp = (): void => void stream.destroy();
    over.signal.addEventListener('abort', hangUp);
    input.pipe(stream, { end: false }).pipe(output, { end: false });
    if (over.signal.aborted) hangUp();
    await once(stream, 'close').finally(() => over.signal.removeEventListener('abort', hangUp));
  }

  /**
   * Keeps the console connected until the machine ends. Only the cluster can confirm that it has, since a machine on an
   * unreachable member may still be running.
   */
  async function watch(): Promise<void> {
    for (let wait = FIRST_RETRY_MS; !over.signal.aborted; wait = Math.min(2 * wait, LONGEST_RETRY_MS)) {
      const began = performance.now();
      await followConsole().catch(() => {});
      if (performance.now() - began > LONGEST_RETRY_MS) wait = FIRST_RETRY_MS;
      await pause(wait);
      const goesOn = (now: ClusterInstance | undefined): boolean => isRun(now, run);
      if (over.signal.aborted || !(await instances.get(name).then(goesOn, () => true))) over.abort();
    }
  }

  /**
   * Retries `step` while the cluster is unreachable, up to a timeout. The timeout does not run while it is uncertain
   * whether this is the main server.
   */
  async function patiently<T>(step: () => Promise<T>): Promise<T> {
    for (
      let until = performance.now() + PATIENCE_MS, wait = FIRST_RETRY_MS;
      ;
      wait = Math.min(2 * wait, LONGEST_RETRY_MS)
    ) {
      let inCharge = false;
      try {
        checkInCharge();
        inCharge = true;
        return await step();
      } catch (error) {
        if (!inCharge) until = performance.now() + PATIENCE_MS;
        if (closing.aborted || performance.now() > until) throw error;
        await pause(wait);
        if (over.signal.aborted) throw error;
      }
    }
  }

  async function kill(): Promise<void> {
    await patiently(async () => {
      // Record the stop first, so that no server later adopts the machine as healthy if stopping it fails.
      await notes.noteEnding();
      await instances.stop(name);
    }).catch((error: unknown) => {
      failure = errorMessage(error);
    });
    over.abort();
  }

  void watch();
  return {
    console: { input, output },
    restored: false,
    dialSsh: () => patiently(() => reach('ssh')),
    // The cluster snapshots a container's files consistently by itself. A virtual machine caches some of its files in
    // its own memory, so it has to be paused.
    ...(isVm && { setPaused: (paused) => instances.set(name, paused ? 'freeze' : 'unfreeze') }),
    kill() {
      if (!over.signal.aborted) killing ??= kill();
    },
    async keep(note) {
      checkInCharge();
      await notes.write({ ...note, run });
    },
    async noteEnding() {
      checkInCharge();
      await notes.noteEnding();
    },
    release: () => over.abort(),
    ended: aborted(over.signal).then(async () => {
      await killing;
      input.destroy();
      output.end();
      return failure;
    }),
  };
}
