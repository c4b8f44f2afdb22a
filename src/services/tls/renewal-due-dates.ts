const MINUTE_MS = 60_000;
const HOUR_MS = 60 * MINUTE_MS;
const SHORT_LIFE_MS = 10 * 24 * HOUR_MS;

/** Let's Encrypt allows five failed validations of a name per hour. These delays stay within that limit. */
const BACK_OFF_MINUTES = [1, 5, 15, 30, 60, 120, 240, 480, 720];
/**
 * While the CA is unreachable, only this many of the delays in `BACK_OFF_MINUTES` are used, so the wait stays short.
 * Such attempts do not count against the CA's limits, and it may come back at any time.
 */
const UNREACHABLE_STEPS = 3;
const LONGEST_RETRY_AFTER_MS = 8 * 24 * HOUR_MS;

export interface Period {
  start: Date;
  end: Date;
}

/**
 * Returns when to renew a certificate: at a random time in the CA's suggested window if there is one, and otherwise
 * when a third of its lifetime is left (half, for a short-lived one). `chosen` is the time that was picked before,
 * which is kept if it is still inside the window.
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
  // Never renew a new certificate immediately, whatever the CA or a wrong clock says, or renewals would loop forever.
  return new Date(Math.max(time, issuedAt.getTime() + Math.min(HOUR_MS, lifetime / 100)));
}

/** How long to wait after this many failures in a row. */
export function backOffMs(failures: number, reachedCa = true): number {
  const steps = reachedCa ? BACK_OFF_MINUTES : BACK_OFF_MINUTES.slice(0, UNREACHABLE_STEPS);
  return (steps[Math.min(failures, steps.length) - 1] ?? 0) * MINUTE_MS;
}

/** Parses a Retry-After header, which holds either seconds or a date. */
export function retryAfterMs(header: unknown, now: number = Date.now()): number | undefined {
  const text = String(header ?? '').trim();
  const ms = /^\d+$/.test(text) ? Number(text) * 1000 : Date.parse(text) - now;
  return ms > 0 ? Math.min(ms, LONGEST_RETRY_AFTER_MS) : undefined;
}

/** Returns how long to wait before asking the CA for a renewal window again. */
export function windowCheckMs(retryAfter: number | undefined): number {
  return Math.min(Math.max(retryAfter ?? 6 * HOUR_MS, MINUTE_MS), 12 * HOUR_MS);
}
