import { EventEmitter } from 'node:events';
import { createKeyedQueue } from '../../lib/async/concurrency.js';
import type { AppInstance } from './app-instance.js';
import type { ProcessGroup } from './process-group.js';

/** The in-memory state of one app on this server. Change `live` and `replicas` only inside `withLock`. */
export interface AppRuntime {
  live: AppInstance | undefined;
  /** The additional machines that run the app's `web` process. */
  replicas: AppInstance[];
  /** Counts the requests that have been load balanced, to pick the next replica in turn. */
  roundRobinCounter: number;
  /**
   * Instances that have been replaced but are still finishing their open requests, oldest first. Abort `cutShort` to
   * remove one without waiting for those requests.
   */
  draining: Map<
    AppInstance,
    { processGroup: ProcessGroup | undefined; cutShort: AbortController; done: Promise<void> }
  >;
  /**
   * True while new requests must wait even though `live` may still be up, as when the app is going to sleep or its
   * volume is moving to a new release.
   */
  holding: boolean;
  /** The number of queued requests. */
  queuedRequests: number;
  /** Copies of the app's `stopped` and `sleep_after` settings, as last read from the database. */
  stopped: boolean;
  sleepAfter: number | null;
  /** Why the live release is not up, and how many times in a row it has failed. */
  failure: { reason: string; failures: number; at: number; retry?: NodeJS.Timeout } | undefined;
  /** The number of tasks that hold the lock or are waiting for it. */
  pendingTasks: number;
  /** Emits 'change' when queued requests should check the state again. */
  events: EventEmitter<{ change: [] }>;
  /** Runs `task` once earlier tasks on this app have finished. */
  withLock<T>(task: () => Promise<T>): Promise<T>;
}

export function createAppRuntime(): AppRuntime {
  const queue = createKeyedQueue();
  const appRuntime: AppRuntime = {
    live: undefined,
    replicas: [],
    roundRobinCounter: 0,
    draining: new Map(),
    holding: false,
    queuedRequests: 0,
    stopped: false,
    sleepAfter: null,
    failure: undefined,
    pendingTasks: 0,
    events: new EventEmitter<{ change: [] }>().setMaxListeners(0),
    withLock(task) {
      appRuntime.pendingTasks++;
      return queue.run('', () =>
        task().finally(() => {
          appRuntime.pendingTasks--;
          appRuntime.holding = false;
          appRuntime.events.emit('change');
        }),
      );
    },
  };
  return appRuntime;
}

export function clearFailure(appRuntime: AppRuntime): void {
  clearTimeout(appRuntime.failure?.retry);
  appRuntime.failure = undefined;
}
