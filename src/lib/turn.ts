import { setImmediate } from 'node:timers/promises';

const TURN_MS = 3;

/** For loops whose length a tenant chooses. Awaiting what has already resolved lets nobody else in, so they ask this. */
export interface Turn {
  isOver(): boolean;
  /** Resolves once the other requests have had theirs. */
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
