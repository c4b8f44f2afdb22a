import { setTimeout as sleep } from 'node:timers/promises';

const POLL_MS = 20;

/** A request ends by itself before long. A stream, such as a WebSocket or a shell, may never. */
export type Use = 'request' | 'stream';

/** What is going on in one running release. */
export interface Traffic {
  /** Counts a use until the returned function is first called. */
  begin(use: Use): () => void;
  /** How many uses are open. */
  load(): number;
  /** Zero while anything is open. */
  idleMs(): number;
  /** Resolves once none of these is open, or `signal` has aborted. */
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
