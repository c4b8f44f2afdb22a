/**
 * Wraps `write` so that calls are deferred until every ready connection has been read, and then run back to back. A
 * peer that gets its data in one burst is woken only once, and that wake-up is the most expensive part of a small
 * write. `write` must not throw.
 */
export function batchWrites<Args extends unknown[]>(write: (...args: Args) => void): (...args: Args) => void {
  let pending: Args[] = [];

  function flush(): void {
    const batch = pending;
    pending = [];
    for (const args of batch) write(...args);
  }

  return (...args) => {
    if (pending.push(args) === 1) setImmediate(flush);
  };
}
