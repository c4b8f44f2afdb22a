/**
 * Puts `write` off until every connection that is ready has been read, and then makes the calls one after another. A peer
 * that gets its data in a burst is woken once for all of it, and waking it is the dearest part of a small write.
 * `write` must not throw.
 */
export function together<Args extends unknown[]>(write: (...args: Args) => void): (...args: Args) => void {
  let waiting: Args[] = [];

  function flush(): void {
    const all = waiting;
    waiting = [];
    for (const args of all) write(...args);
  }

  return (...args) => {
    if (waiting.push(args) === 1) setImmediate(flush);
  };
}
