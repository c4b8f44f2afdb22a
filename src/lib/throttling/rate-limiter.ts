import { RateLimiterMemory, RateLimiterRes } from 'rate-limiter-flexible';

/** A fixed-window rate limiter, which counts attempts in this server's memory. */
export interface RateLimiter {
  /** Counts an attempt. Resolves to 0 if it is allowed, and otherwise to the seconds until one will be. */
  consume(key: string): Promise<number>;
  /** Like `consume`, but also reports how many attempts remain, and the seconds until the window resets. */
  count(key: string): Promise<{ refused: boolean; left: number; seconds: number }>;
  /**
   * Checks without counting. Resolves to 0 if another attempt would be allowed, and otherwise to the seconds until it
   * would be.
   */
  retryAfter(key: string): Promise<number>;
  /** Undoes the count of one attempt. */
  refund(key: string): Promise<void>;
}

export function createRateLimiter(attempts: number, seconds: number): RateLimiter {
  const limiter = new RateLimiterMemory({ points: attempts, duration: seconds });
  async function count(key: string): ReturnType<RateLimiter['count']> {
    const state = await limiter
      .consume(key)
      .catch((refusal: unknown) => (refusal instanceof RateLimiterRes ? refusal : Promise.reject(refusal)));
    const { consumedPoints: used, remainingPoints: left, msBeforeNext: ms } = state;
    return { refused: used > attempts, left, seconds: Math.ceil(ms / 1000) || 1 };
  }
  return {
    count,
    consume: (key) => count(key).then(({ refused, seconds }) => (refused ? seconds : 0)),
    async retryAfter(key) {
      const state = await limiter.get(key);
      return state && state.consumedPoints >= attempts ? Math.max(0, Math.ceil(state.msBeforeNext / 1000)) : 0;
    },
    refund: async (key) => void (await limiter.reward(key)),
  };
}
