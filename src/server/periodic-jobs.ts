import type { Logger } from 'pino';
import type { BackgroundLoop } from '../lib/async/background-loop.js';
import { createBackgroundLoop } from '../lib/async/background-loop.js';

/** Work that is repeated about once a minute. */
export interface PeriodicJob {
  /** What the job does, in words that follow "could not" in the log. */
  action: string;
  run(signal: AbortSignal): Promise<unknown>;
}

/** Runs each job in a loop of its own, so that a job that keeps failing or hangs does not hold up the others. */
export function createPeriodicJobs(jobs: PeriodicJob[], log: Logger): BackgroundLoop {
  const loops = jobs.map(({ action, run }) =>
    createBackgroundLoop(action, log, (signal) => run(signal).then(() => undefined)),
  );
  return {
    start() {
      for (const loop of loops) loop.start();
    },
    wake() {
      for (const loop of loops) loop.wake();
    },
    async close() {
      await Promise.all(loops.map((loop) => loop.close()));
    },
  };
}
