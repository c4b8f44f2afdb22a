const MINUTE_MS = 60_000;
const HOUR_MS = 60 * MINUTE_MS;
const SHORT_LIFE_MS = 10 * 24 * HOUR_MS;

/** Let's Encrypt allows five failed validations of a name in an hour, and these stay inside that. */
const BACK_OFF_MINUTES = [1, 5, 15, 30, 60, 120, 240, 480, 720];
/** A CA that cannot be reached counts no failures, and may be back at any time. */
const UNREACHED_STEPS = 3;
const LONGEST_RETRY_AFTER_MS = 8 * 24 * HOUR_MS;

export interface Period {
  start: Date;
  end: Date;
}

/**
 * When to renew: at a random moment of the CA's window if it gives one, and otherwise with a third of the lifetime left,
 * or half of a short one. `chosen` is kept for as long as it is inside the window.
 */
export function renewalTime(
  { life, issuedAt, window, chosen }: { life: Period; issuedAt: Date; window?: Period; chosen?: Date | null },
  random: () => number = Math.random,
): Date {
  const [start, end] = [life.start.getTime(), life.end.getTime()];
  const lifetime = end - start;
  let time = end - lifetime / (lifetime < SHORT_LIFE_MS ? 2 : 3);
  if (window && window.start < window.end && window.end <= life.end) {
    const [from, to] = [window.start.getTime(), window.end.getTime()];
    time = chosen && chosen >= window.start && chosen <= window.end ? chosen.getTime() : from + random() * (to - from);
  }
  // Whatever the CA or a wrong clock says, a new certificate is not replaced at once, or that would never end.
  return new Date(Math.max(time, issuedAt.getTime() + Math.min(HOUR_MS, lifetime / 100)));
}

/** How long to wait after this many failures in a row. */
export function backOffMs(failures: number, reachedCa = true): number {
  const steps = reachedCa ? BACK_OFF_MINUTES : BACK_OFF_MINUTES.slice(0, UNREACHED_STEPS);
  return (steps[Math.min(failures, steps.length) - 1] ?? 0) * MINUTE_MS;
}

/** Reads a Retry-After header, which has seconds or a date. */
export function retryAfterMs(header: unknown, now: number = Date.now()): number | undefined {
  const text = String(header ?? '').trim();
  const ms = /^\d+$/.test(text) ? Number(text) * 1000 : Date.parse(text) - now;
  return ms > 0 ? Math.min(ms, LONGEST_RETRY_AFTER_MS) : undefined;
}

/** How long until the CA is asked for a renewal window again. */
export function windowCheckMs(retryAfter: number | undefined): number {
  return Math.min(Math.max(retryAfter ?? 6 * HOUR_MS, MINUTE_MS), 12 * HOUR_MS);
}
