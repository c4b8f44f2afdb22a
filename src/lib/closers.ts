import type { Logger } from 'pino';

/** Things to shut down, in the reverse of the order they were started. One that fails does not hold up the rest. */
export interface Closers {
  add(close: () => unknown): void;
  closeAll(): Promise<void>;
}

export function createClosers(log: Logger): Closers {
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
