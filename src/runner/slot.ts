import { EventEmitter } from 'node:events';
import { createKeyedQueue } from '../lib/queue.js';
import type { Instance } from './instance.js';
import type { Run } from './run.js';

/**
 * The in-memory state of one app on this server. Only the task that holds the lock may change `live` and `replicas`.
 */
export interface Slot {
  live: Instance | undefined;
  /** The additional machines that run the app's `web` process. */
  copies: Instance[];
  /** The number of requests balanced so far, which drives the round-robin. */
  chosen: number;
  /** Replaced instances that are finishing their requests, oldest first. Aborting `cutShort` ends the wait. */
  draining: Map<Instance, { run: Run | undefined; hurry: AbortController; done: Promise<void> }>;
  /** Whether new requests are queued, even though `live` may still be up. */
  holding: boolean;
  /** The number of queued requests. */
  waiting: number;
  /** The app's settings, as last read. */
  stopped: boolean;
  sleepAfter: number | null;
  /** Why the live release is not up, and how many times in a row it has failed. */
  trouble: { reason: string; failures: number; at: number; retry?: NodeJS.Timeout } | undefined;
  /** The number of tasks that hold the lock or are waiting for it. */
  tasks: number;
  /** Emits 'change' when queued requests should check the state again. */
  events: EventEmitter<{ change: [] }>;
  /** Runs `task` once earlier tasks on this app have finished. */
  inTurn<T>(task: () => Promise<T>): Promise<T>;
}

export function createSlot(): Slot {
  const turns = createKeyedQueue();
  const slot: Slot = {
    live: undefined,
    copies: [],
    chosen: 0,
    draining: new Map(),
    holding: false,
    waiting: 0,
    stopped: false,
    sleepAfter: null,
    trouble: undefined,
    tasks: 0,
    events: new EventEmitter<{ change: [] }>().setMaxListeners(0),
    inTurn(task) {
      slot.tasks++;
      return turns.run('', () =>
        task().finally(() => {
          slot.tasks--;
          slot.holding = false;
          slot.events.emit('change');
        }),
      );
    },
  };
  return slot;
}

export function clearTrouble(slot: Slot): void {
  clearTimeout(slot.trouble?.retry);
  slot.trouble = undefined;
}
