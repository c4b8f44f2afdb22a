/** Counts how many of something each key currently holds. A key that holds none takes no memory. */
export interface KeyedCounter {
  count(key: string): number;
  /** Increments a key's count, and returns a function that decrements it. Calling that function again does nothing. */
  acquire(key: string): () => void;
}

export function createKeyedCounter(): KeyedCounter {
  const counts = new Map<string, number>();
  const count = (key: string): number => counts.get(key) ?? 0;
  return {
    count,
    acquire(key) {
      let isHeld = true;
      counts.set(key, count(key) + 1);
      return () => {
        if (!isHeld) return;
        isHeld = false;
        if (count(key) > 1) counts.set(key, count(key) - 1);
        else counts.delete(key);
      };
    },
  };
}
