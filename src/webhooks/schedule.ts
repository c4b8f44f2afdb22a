const [MINUTE, HOUR] = [60, 3600];

/** Seconds between attempts, which come to over 31 hours. */
const WAITS = [5, MINUTE, 5 * MINUTE, 30 * MINUTE, 2 * HOUR, 5 * HOUR, 10 * HOUR, 14 * HOUR];
/** What failed together should not all come back together. */
const JITTER = 0.1;
const LONGEST_RETRY_AFTER = HOUR;
const GONE = 410;

/** How an attempt ended. */
export interface Outcome {
  /** Null if there was no answer. */
  status: number | null;
  /** Null if it was delivered. */
  error: string | null;
  /** Seconds for which the receiver asked to be left alone. */
  retryAfter?: number;
}

/** Seconds until the next attempt, or undefined if there is to be none. */
export function nextWait(attempts: number, { status, error, retryAfter = 0 }: Outcome): number | undefined {
  const wait = WAITS[attempts - 1];
  if (error === null || status === GONE || wait === undefined) return undefined;
  return Math.max(wait * (1 + JITTER * Math.random()), Math.min(retryAfter, LONGEST_RETRY_AFTER));
}
