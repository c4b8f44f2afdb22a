/**
 * Tracks which instances this server runs, and stops any other that it finds running. Such strays appear when the
 * cluster restarts a guest that reset itself, when a server dies while starting one, or when one is abandoned while its
 * member is unreachable.
 */
import { readdir } from 'node:fs/promises';
import type { Logger } from 'pino';
import { errorMessage } from '../../lib/errors.js';
import { ifPresent } from '../../lib/files.js';
import { createLoop } from '../../lib/loop.js';
import { createKeyedQueue } from '../../lib/queue.js';
import type { Instance } from '../drivers/driver.js';
import { type Instances, instanceName } from './instances.js';

/** How long after an instance ends to check it again. By then the cluster has restarted a guest that reset itself. */
const AFTER_END_MS = 5000;

export interface Held {
  has(name: string): boolean;
  /** Tracks an instance while `connect` runs, and then until the instance that it returns has ended. */
  take<T extends Instance | undefined>(name: string, reach: () => Promise<T>): Promise<T>;
  /**
   * Starts stopping untracked instances, until `signal` aborts. Call this after the previous server's machines have
   * been adopted.
   */
  stopOthers(log: Logger, signal: AbortSignal): void;
}

/** Creates the tracker. It only ever stops instances that have a folder in `root`. */
export function createHeld({ instances, root }: { instances: Instances; root: string }): Held {
  const held = new Map<string, object>();
  const turns = createKeyedQueue();
  let afterEnd = (_: string): void => {};

  function stopUnlessHeld(name: string): Promise<void> {
    return turns.run(name, async () => {
      if (held.has(name) || (await instances.get(name))?.status !== 'Running') return;
      if (!(await instances.areMoving())) await instances.stop(name);
    });
  }

  return {
    has: (name) => held.has(name),
    take(name, reach) {
      const claim = {};
      function letGo(): void {
        if (held.get(name) === claim) held.delete(name);
      }
      held.set(name, claim);
      const reaching = turns.run(name, reach);
      reaching
        .then((instance) => instance?.ended.then(() => afterEnd(name)))
        .catch(() => {})
        .then(letGo);
      return reaching;
    },
    stopOthers(log, signal) {
      const complain = (error: unknown): void =>
        log.warn({ reason: errorMessage(error) }, 'could not stop a stray machine');
      afterEnd = (name) =>
        void setTimeout(() => signal.aborted || stopUnlessHeld(name).catch(complain), AFTER_END_MS).unref();
      const loop = createLoop('look for stray machines', log, async () => {
        const own = new Set(((await ifPresent(readdir(root))) ?? []).map(instanceName));
        for (const name of await instances.running()) if (own.has(name)) await stopUnlessHeld(name).catch(complain);
        return undefined;
      });
      signal.addEventListener('abort', () => void loop.close());
      if (!signal.aborted) loop.start();
    },
  };
}
