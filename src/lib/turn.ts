import { setImmediate } from 'node:timers/promises';

const TURN_MS = 3;

/**
 * Lets a long loop yield to the event loop every few milliseconds. Use this wherever a tenant controls a loop's length,
 * because awaiting an already resolved promise does not let other requests run.
 */
export interface Turn {
  isOver(): boolean;
  /** Yields to the event loop, and then starts a new slice. */
  next(): Promise<void>;
}

export function startTurn(): Turn {
  let until = performance.now() + TURN_MS;
  return {
    isOver: () => performance.now() > until,
    async next() {
      await setImmediate();
      until = performance.now() + TURN_MS;
    },
  };
}
