/**
 * Keeps a count for each key, such as the open connections of each IP address. A key whose count is zero takes no
 * memory.
 */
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
