/** Counts how many of something each key currently holds. A key that holds none takes no memory. */
export interface Places {
  heldBy(holder: string): number;
  /** Increments a key's count, and returns a function that decrements it. Calling that function again does nothing. */
  take(holder: string): () => void;
}

export function createPlaces(): Places {
  const held = new Map<string, number>();
  const heldBy = (holder: string): number => held.get(holder) ?? 0;
  return {
    heldBy,
    take(holder) {
      let taken = true;
      held.set(holder, heldBy(holder) + 1);
      return () => {
        if (!taken) return;
        taken = false;
        if (heldBy(holder) > 1) held.set(holder, heldBy(holder) - 1);
        else held.delete(holder);
      };
    },
  };
}
