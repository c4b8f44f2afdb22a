/**
 * Wraps `write` so that calls are deferred until the event loop has read every ready connection, and then run back to
 * back. The receiving process then gets its data in one burst and is woken only once. Waking it is the most expensive
 * part of a small write. `write` must not throw.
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
