import { setTimeout as sleep } from 'node:timers/promises';

const POLL_MS = 20;

/**
 * A kind of activity. A request ends soon by itself, while a stream, such as a WebSocket or a shell, may stay open
 * indefinitely.
 */
export type Use = 'request' | 'stream';

/** Counts the open requests and streams of one process group. */
export interface Traffic {
  /** Counts a request or stream as open, until the returned function is first called. */
  begin(use: Use): () => void;
  /** Returns how many requests and streams are open. */
  load(): number;
  /** Returns the time since the last activity ended, or zero while anything is open. */
  idleMs(): number;
  /** Resolves once nothing of these kinds is open, or `signal` has aborted. */
  quiet(uses: Use[], signal: AbortSignal): Promise<void>;
}

export function createTraffic(): Traffic {
  const open = { request: 0, stream: 0 };
  let lastEnded = performance.now();
  return {
    begin(use) {
      let ended = false;
      open[use]++;
      return () => {
        if (!ended) open[use]--;
        ended = true;
        lastEnded = performance.now();
      };
    },
    load: () => open.request + open.stream,
    idleMs: () => (open.request + open.stream > 0 ? 0 : performance.now() - lastEnded),
    async quiet(uses, signal) {
      while (uses.some((use) => open[use] > 0) && !signal.aborted) await sleep(POLL_MS);
    },
  };
}
