import type { Logger } from 'pino';

/** Timers do not follow the clock when it is set or the host sleeps, and cannot be longer than 25 days. */
const LONGEST_SLEEP_MS = 60_000;
const AFTER_FAILURE_MS = 5000;

/** Background work that looks at what is due, again and again. Passes never overlap. */
export interface Loop {
  start(): void;
  /** Has another pass made soon, once it has started. */
  wake(): void;
  /** Aborts the signal, and waits for the pass that is running. */
  close(): Promise<void>;
}

/** `pass` resolves to the time at which it next has something to do, if it knows of one. */
export function createLoop(what: string, log: Logger, pass: (signal: AbortSignal) => Promise<Date | undefined>): Loop {
  const closing = new AbortController();
  let running: Promise<void> | undefined;
  let woken = false;
  let rise = (): void => {};

  async function run(): Promise<void> {
    while (!closing.signal.aborted) {
      woken = false;
      const next = await pass(closing.signal).catch((error: unknown) => {
        if (!closing.signal.aborted) log.warn({ err: error }, `could not ${what}; trying again`);
        return new Date(Date.now() + AFTER_FAILURE_MS);
      });
      if (woken) continue;
      const ms = Math.min((next?.getTime() ?? Number.POSITIVE_INFINITY) - Date.now(), LONGEST_SLEEP_MS);
      let timer: NodeJS.Timeout | undefined;
      await new Promise<void>((resolve) => {
        rise = resolve;
        timer = setTimeout(resolve, Math.max(ms, 10));
      });
      clearTimeout(timer);
    }
  }

  function wake(): void {
    woken = true;
    rise();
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
