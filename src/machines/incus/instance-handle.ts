/**
 * The server's handle on a machine that the cluster runs. The handle's connections can drop and reconnect without
 * affecting the machine.
 */
import { once } from 'node:events';
import { PassThrough } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import { z } from 'zod';
import { whenAborted } from '../../lib/async/abort-signals.js';
import { errorMessage } from '../../lib/errors.js';
import type { DriverInstance } from '../drivers/driver.js';
import { openRuntimeStateFile } from '../drivers/runtime-state.js';
import type { IncusExec } from './exec.js';
import type { ClusterInstance, ClusterInstances } from './instances.js';

const FIRST_RETRY_MS = 25;
const MAX_RETRY_MS = 2000;
/**
 * How long the cluster may be unreachable, as during an upgrade, before a connection fails or an attempt to kill a
 * machine is abandoned.
 */
const OUTAGE_TIMEOUT_MS = 20_000;

/**
 * Opens the state file of a cluster machine. `run` is the instance's start time (`last_used_at`), which identifies the
 * boot that the state belongs to.
 */
export const clusterRuntimeState = (folder: string) => openRuntimeStateFile(folder, z.object({ run: z.string() }));

/** Whether the instance is running and has not restarted since `run` was read from its `last_used_at`. */
export const isSameBoot = (instance: ClusterInstance | undefined, run: string): boolean =>
  instance?.last_used_at === run && instance.status !== 'Stopped';

export interface InstanceHandleOptions {
  exec: IncusExec;
  instances: ClusterInstances;
  /** Throws if this server may no longer be the main server, in which case another may be managing the machines. */
  checkIsMainServer(): void;
  /** Aborts as soon as the server starts to shut down. */
  signal: AbortSignal;
}

/** Connects to a running instance, and returns the driver's handle for it. */
export function createInstanceHandle(
  { exec, instances, checkIsMainServer, signal: shutdown }: InstanceHandleOptions,
  { name, folder, run, isVm }: { name: string; folder: string; run: string; isVm: boolean },
): DriverInstance {
  const [input, output] = [new PassThrough(), new PassThrough()];
  const finished = new AbortController();
  const stateFile = clusterRuntimeState(folder);
  const openChannel = (channel: string) => exec(name, ['/.berth/bin/sh', '/.berth/scripts/reach', channel]);
  const pause = (ms: number): Promise<void> => sleep(ms, undefined, { signal: finished.signal }).catch(() => {});
  let failure: string | undefined;
  let killing: Promise<void> | undefined;

  async function followConsole(): Promise<void> {
    const stream = await openChannel('console');
    const hangUp = (): void => void stream.destroy();
    finished.signal.addEventListener('abort', hangUp);
    input.pipe(stream, { end: false }).pipe(output, { end: false });
    if (finished.signal.aborted) hangUp();
    await once(stream, 'close').finally(() => finished.signal.removeEventListener('abort', hangUp));
  }

  /**
   * Keeps the console connected until the machine ends. After each disconnect, this asks the cluster whether the
   * machine has ended. A lost connection does not prove it, since a machine on an unreachable member may still be
   * running.
   */
  async function watch(): Promise<void> {
    for (let wait = FIRST_RETRY_MS; !finished.signal.aborted; wait = Math.min(2 * wait, MAX_RETRY_MS)) {
      const startedAt = performance.now();
      await followConsole().catch(() => {});
      if (performance.now() - startedAt > MAX_RETRY_MS) wait = FIRST_RETRY_MS;
      await pause(wait);
      const isStillRunning = (now: ClusterInstance | undefined): boolean => isSameBoot(now, run);
      if (finished.signal.aborted || !(await instances.get(name).then(isStillRunning, () => true))) finished.abort();
    }
  }

  /**
   * Retries `step` until it succeeds or OUTAGE_TIMEOUT_MS has passed, to outlast a cluster outage. While this server
   * cannot confirm that it is the main server, `step` is not tried and the timeout keeps restarting.
   */
  async function withRetries<T>(step: () => Promise<T>): Promise<T> {
    for (
      let until = performance.now() + OUTAGE_TIMEOUT_MS, wait = FIRST_RETRY_MS;
      ;
      wait = Math.min(2 * wait, MAX_RETRY_MS)
    ) {
      let isMainServer = false;
      try {
        checkIsMainServer();
        isMainServer = true;
        return await step();
      } catch (error) {
        if (!isMainServer) until = performance.now() + OUTAGE_TIMEOUT_MS;
        if (shutdown.aborted || performance.now() > until) throw error;
        await pause(wait);
        if (finished.signal.aborted) throw error;
      }
    }
  }

  async function kill(): Promise<void> {
    await withRetries(async () => {
      // Mark the machine as stopping first. Then, even if the stop fails, no server will later adopt it as a healthy
      // machine.
      await stateFile.markStopping();
      await instances.stop(name);
    }).catch((error: unknown) => {
      failure = errorMessage(error);
    });
    finished.abort();
  }

  void watch();
  return {
    console: { input, output },
    restored: false,
    dialSsh: () => withRetries(() => openChannel('ssh')),
    // Only a virtual machine is paused while its disk is copied, because it caches file data in its own memory. The
    // cluster can take a consistent snapshot of a container's files without a pause.
    ...(isVm && { setPaused: (paused) => instances.setState(name, paused ? 'freeze' : 'unfreeze') }),
    kill() {
      if (!finished.signal.aborted) killing ??= kill();
    },
    async detach(state) {
      checkIsMainServer();
      await stateFile.write({ ...state, run });
    },
    async markStopping() {
      checkIsMainServer();
      await stateFile.markStopping();
    },
    handOver: () => finished.abort(),
    ended: whenAborted(finished.signal).then(async () => {
      await killing;
      input.destroy();
      output.end();
      return failure;
    }),
  };
}
