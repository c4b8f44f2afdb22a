const [MINUTE, HOUR] = [60, 3600];

/** Seconds between attempts. They add up to more than 31 hours. */
const RETRY_DELAYS = [5, MINUTE, 5 * MINUTE, 30 * MINUTE, 2 * HOUR, 5 * HOUR, 10 * HOUR, 14 * HOUR];
/**
 * Each delay is lengthened at random by up to this fraction, so that deliveries which failed together are not all
 * retried together.
 */
const JITTER = 0.1;
const MAX_RETRY_AFTER = HOUR;
const HTTP_GONE = 410;

/** How an attempt ended. */
export interface DeliveryOutcome {
  /** The HTTP status, or null if there was no response. */
  status: number | null;
  /** Why the attempt failed, or null if it succeeded. */
  error: string | null;
  /** The receiver's Retry-After, in seconds. */
  retryAfter?: number;
}

/** Returns the seconds until the next attempt, or undefined if there will be none. */
export function nextRetryDelay(
  attempts: number,
  { status, error, retryAfter = 0 }: DeliveryOutcome,
): number | undefined {
  const wait = RETRY_DELAYS[attempts - 1];
  if (error === null || status === HTTP_GONE || wait === undefined) return undefined;
  return Math.max(wait * (1 + JITTER * Math.random()), Math.min(retryAfter, MAX_RETRY_AFTER));
}
