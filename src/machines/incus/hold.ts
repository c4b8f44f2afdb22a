/* A server's hold on a machine that the cluster runs. Its connections come and go, and the machine does not notice. */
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
/** How long the cluster can be away, as when it is upgraded, before a connection fails or a machine that was killed is given up. */
const PATIENCE_MS = 20_000;

/** `run` says which run of the machine the note is about. */
export const clusterNotes = (folder: string) => notesIn(folder, z.object({ run: z.string() }));

export const isRun = (instance: ClusterInstance | undefined, run: string): boolean =>
  instance?.last_used_at === run && instance.status !== 'Stopped';

export interface HoldOptions {
  exec: Exec;
  instances: Instances;
  /** Throws while another server could have the machines. */
  checkInCharge(): void;
  /** Aborts as soon as the server begins to stop. */
  signal: AbortSignal;
}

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

  /** Only the cluster's word ends it: a machine on a member that is out of reach may well be running. */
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

  /** Repeats `step` while the cluster is away. While this server's own standing is in doubt, it waits for however long. */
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
      // If it cannot be stopped now, no server may take it for sound later.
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
    // The cluster holds a container's files still by itself. A virtual machine has some of them in its own memory.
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
