import type { Logger } from 'pino';

/** Sleeps are capped, because timers ignore clock changes and host suspension, and cannot exceed about 25 days. */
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
 * Creates a background loop. `pass` resolves to the time when it next has work, if known. `action` describes it in the
 * log, after "could not".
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
