/**
 * Tracks which cluster instances this server runs, and stops any other of Berth's that it finds running. Such strays
 * appear when the cluster restarts a guest that reset itself, when a server dies while starting an instance, or when a
 * server gives up on an instance whose member is unreachable.
 */
import { readdir } from 'node:fs/promises';
import type { Logger } from 'pino';
import { createBackgroundLoop } from '../../lib/async/background-loop.js';
import { createKeyedQueue } from '../../lib/async/concurrency.js';
import { errorMessage } from '../../lib/errors.js';
import { ifPresent } from '../../lib/fs/files.js';
import type { DriverInstance } from '../drivers/driver.js';
import { type ClusterInstances, instanceName } from './instances.js';

/**
 * How long after an instance ends to check that it is still stopped. If the guest reset itself, the cluster will have
 * restarted it by then.
 */
const RECHECK_DELAY_MS = 5000;

export interface InstanceTracker {
  has(name: string): boolean;
  /** Tracks an instance while `connect` runs, and then until the instance that it returns has ended. */
  track<T extends DriverInstance | undefined>(name: string, connect: () => Promise<T>): Promise<T>;
  /**
   * Starts a background job that stops untracked instances, until `signal` aborts. Call this only after adopting the
   * machines that the previous server process left running, or they would be stopped too.
   */
  stopUntracked(log: Logger, signal: AbortSignal): void;
}

/**
 * Creates the tracker. `root` holds the folders of Berth's cluster machines, and an instance with no folder there is
 * never stopped.
 */
export function createInstanceTracker({
  instances,
  root,
}: {
  instances: ClusterInstances;
  root: string;
}): InstanceTracker {
  const tracked = new Map<string, object>();
  const queue = createKeyedQueue();
  let scheduleRecheck = (_: string): void => {};

  function stopUnlessTracked(name: string): Promise<void> {
    return queue.run(name, async () => {
      if (tracked.has(name) || (await instances.get(name))?.status !== 'Running') return;
      if (!(await instances.isMigrationInProgress())) await instances.stop(name);
    });
  }

  return {
    has: (name) => tracked.has(name),
    track(name, connect) {
      const claim = {};
      function release(): void {
        if (tracked.get(name) === claim) tracked.delete(name);
      }
      tracked.set(name, claim);
      const connecting = queue.run(name, connect);
      connecting
        .then((instance) => instance?.ended.then(() => scheduleRecheck(name)))
        .catch(() => {})
        .then(release);
      return connecting;
    },
    stopUntracked(log, signal) {
      const logFailure = (error: unknown): void =>
        log.warn({ reason: errorMessage(error) }, 'could not stop a stray machine');
      scheduleRecheck = (name) =>
        void setTimeout(() => signal.aborted || stopUnlessTracked(name).catch(logFailure), RECHECK_DELAY_MS).unref();
      const loop = createBackgroundLoop('look for stray machines', log, async () => {
        const knownNames = new Set(((await ifPresent(readdir(root))) ?? []).map(instanceName));
        for (const name of await instances.listRunning())
          if (knownNames.has(name)) await stopUnlessTracked(name).catch(logFailure);
        return undefined;
      });
      signal.addEventListener('abort', () => void loop.close());
      if (!signal.aborted) loop.start();
    },
  };
}
