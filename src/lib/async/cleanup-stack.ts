import type { Logger } from 'pino';

/**
 * A stack of cleanup functions, which run in reverse order of registration. A failure is logged, and the rest still
 * run.
 */
export interface CleanupStack {
  add(close: () => unknown): void;
  closeAll(): Promise<void>;
}

export function createCleanupStack(log: Logger): CleanupStack {
  const stack: (() => unknown)[] = [];
  return {
    add: (close) => void stack.push(close),
    async closeAll() {
      for (let close = stack.pop(); close; close = stack.pop()) {
        try {
          await close();
        } catch (error) {
          log.error({ err: error }, 'a part did not stop cleanly');
        }
      }
    },
  };
}
