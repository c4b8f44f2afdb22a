import { setTimeout as sleep } from 'node:timers/promises';

const POLL_MS = 20;

/**
 * A kind of activity. A request ends soon by itself, while a stream, such as a WebSocket or a shell, may stay open
 * indefinitely.
 */
export type TrafficKind = 'request' | 'stream';

/** Counts the open requests and streams of one process group. */
export interface Traffic {
  /** Counts a request or stream as open, until the returned function is first called. */
  begin(kind: TrafficKind): () => void;
  /** Returns how many requests and streams are open. */
  openCount(): number;
  /** Returns the time since the last activity ended, or zero while anything is open. */
  idleMs(): number;
  /** Resolves once nothing of these kinds is open, or `signal` has aborted. */
  waitUntilIdle(kinds: TrafficKind[], signal: AbortSignal): Promise<void>;
}

export function createTraffic(): Traffic {
  const open = { request: 0, stream: 0 };
  let lastEnded = performance.now();
  return {
    begin(kind) {
      let ended = false;
      open[kind]++;
      return () => {
        if (!ended) open[kind]--;
        ended = true;
        lastEnded = performance.now();
      };
    },
    openCount: () => open.request + open.stream,
    idleMs: () => (open.request + open.stream > 0 ? 0 : performance.now() - lastEnded),
    async waitUntilIdle(kinds, signal) {
      while (kinds.some((kind) => open[kind] > 0) && !signal.aborted) await sleep(POLL_MS);
    },
  };
}
