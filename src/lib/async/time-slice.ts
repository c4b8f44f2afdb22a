import { setImmediate } from 'node:timers/promises';

const SLICE_MS = 3;

/**
 * Lets a long loop yield to the event loop every few milliseconds. Use this wherever a tenant controls a loop's length,
 * because awaiting an already resolved promise does not let other requests run.
 */
export interface TimeSlice {
  isOver(): boolean;
  /** Yields to the event loop, and then starts a new slice. */
  next(): Promise<void>;
}

export function startTimeSlice(): TimeSlice {
  let until = performance.now() + SLICE_MS;
  return {
    isOver: () => performance.now() > until,
    async next() {
      await setImmediate();
      until = performance.now() + SLICE_MS;
    },
  };
}
