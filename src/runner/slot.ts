import { EventEmitter } from 'node:events';
import { createKeyedQueue } from '../lib/queue.js';
import type { Instance } from './instance.js';
import type { Run } from './run.js';

/** What this server has of one app. Only the task whose turn it is may change `live` and `copies`. */
export interface Slot {
  live: Instance | undefined;
  /** The further machines that run its `web`. */
  copies: Instance[];
  /** How many requests have been shared out among those. */
  chosen: number;
  /** Replaced instances that are finishing their requests, oldest first, each with the way to cut that short. */
  draining: Map<Instance, { run: Run | undefined; hurry: AbortController; done: Promise<void> }>;
  /** New requests wait, although `live` may still be up. */
  holding: boolean;
  /** How many do. */
  waiting: number;
  /** The app's settings, as last read. */
  stopped: boolean;
  sleepAfter: number | null;
  /** Why the live release is not up, and how often in a row it has failed. */
  trouble: { reason: string; failures: number; at: number; retry?: NodeJS.Timeout } | undefined;
  /** Tasks that have the turn, or wait for it. */
  tasks: number;
  /** Tells waiting requests to look again. */
  events: EventEmitter<{ change: [] }>;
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
