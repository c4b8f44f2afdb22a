import type { Logger } from 'pino';

/**
 * The longest sleep between passes. Timers ignore clock changes and host suspension, so a long one could fire late, and
 * they cannot exceed about 25 days.
 */
const MAX_SLEEP_MS = 60_000;
const RETRY_DELAY_MS = 5000;

/** A background task that runs repeatedly to process whatever is due. Passes never overlap. */
export interface BackgroundLoop {
  start(): void;
  /** Requests another pass as soon as possible. No pass runs before `start`. */
  wake(): void;
  /** Aborts the current pass's signal, and waits for that pass to finish. */
  close(): Promise<void>;
}

/**
 * Creates a background loop. `pass` does the work that is due, and resolves to the time when more will be due, if
 * known. If it fails, the log says "could not" followed by `action`.
 */
export function createBackgroundLoop(
  action: string,
  log: Logger,
  pass: (signal: AbortSignal) => Promise<Date | undefined>,
): BackgroundLoop {
  const closing = new AbortController();
  let running: Promise<void> | undefined;
  let woken = false;
  let endSleep = (): void => {};

  async function run(): Promise<void> {
    while (!closing.signal.aborted) {
      woken = false;
      const next = await pass(closing.signal).catch((error: unknown) => {
        if (!closing.signal.aborted) log.warn({ err: error }, `could not ${action}; trying again`);
        return new Date(Date.now() + RETRY_DELAY_MS);
      });
      if (woken) continue;
      const ms = Math.min((next?.getTime() ?? Number.POSITIVE_INFINITY) - Date.now(), MAX_SLEEP_MS);
      let timer: NodeJS.Timeout | undefined;
      await new Promise<void>((resolve) => {
        endSleep = resolve;
        timer = setTimeout(resolve, Math.max(ms, 10));
      });
      clearTimeout(timer);
    }
  }

  function wake(): void {
    woken = true;
    endSleep();
  }

  return {
    wake,
    start() {
      running ??= run();
    },
    async close() {
      closing.abort();
      wake();
      await running;
    },
  };
}
