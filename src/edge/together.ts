/**
 * Wraps `write` so that calls are deferred until every ready connection has been read, and then run back to back. A
 * peer that gets its data in one burst is woken only once, and that wake-up is the most expensive part of a small
 * write. `write` must not throw.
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
