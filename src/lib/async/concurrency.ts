/** Runs tasks one at a time for each key. */
export interface KeyedQueue {
  /** Runs `task` after every earlier task with the same key has settled. Tasks with different keys run concurrently. */
  run<T>(key: string, task: () => Promise<T>): Promise<T>;
  busy(key: string): boolean;
  /** Resolves once everything queued so far has ended. */
  idle(): Promise<void>;
}

export function createKeyedQueue(): KeyedQueue {
  const tails = new Map<string, Promise<void>>();
  return {
    run(key, task) {
      const result = (tails.get(key) ?? Promise.resolve()).then(task);
      const removeTail = (): void => {
        if (tails.get(key) === tail) tails.delete(key);
      };
      const tail = result.then(removeTail, removeTail);
      tails.set(key, tail);
      return result;
    },
    busy: (key) => tails.has(key),
    async idle() {
      await Promise.all(tails.values());
    },
  };
}

/** A counting semaphore. Waiters are served in order. */
export interface Semaphore {
  /** Waits for a free permit, and resolves to the function that releases it. */
  acquire(): Promise<() => void>;
}

export function createSemaphore(size: number): Semaphore {
  const waiting: (() => void)[] = [];
  let free = size;
  const release = (): void => {
    const next = waiting.shift();
    if (next) next();
    else free++;
  };
  return {
    async acquire() {
      if (free > 0) free--;
      else await new Promise<void>((resolve) => waiting.push(resolve));
      return release;
    },
  };
}
