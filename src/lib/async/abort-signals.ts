/** Resolves when `signal` aborts. */
export function whenAborted(signal: AbortSignal): Promise<void> {
  return new Promise((resolve) => {
    if (signal.aborted) resolve();
    else signal.addEventListener('abort', () => resolve(), { once: true });
  });
}

/**
 * Returns a signal that aborts after `ms`, or when `signal` does. `AbortSignal.timeout` is avoided because, inside
 * `AbortSignal.any`, it can be garbage-collected before it fires.
 */
export function timeoutSignal(ms: number, signal?: AbortSignal): AbortSignal {
  const timer = new AbortController();
  setTimeout(() => timer.abort(new Error(`there was no answer in ${ms / 1000} seconds`)), ms).unref();
  return signal ? AbortSignal.any([signal, timer.signal]) : timer.signal;
}

/** Settles like `work`, unless `signal` aborts first. A result that arrives after the abort is passed to `discard`. */
export function unlessAborted<T>(
  work: Promise<T>,
  signal: AbortSignal,
  discard: (late: T) => void = () => {},
): Promise<T> {
  return new Promise((resolve, reject) => {
    const giveUp = (): void => reject(signal.reason);
    if (signal.aborted) giveUp();
    signal.addEventListener('abort', giveUp);
    work
      .then((result) => (signal.aborted ? discard : resolve)(result), reject)
      .finally(() => signal.removeEventListener('abort', giveUp));
  });
}
