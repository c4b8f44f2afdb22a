import { RateLimiterMemory, RateLimiterRes } from 'rate-limiter-flexible';

/** Counts attempts in this server's memory. */
export interface Rate {
  /** Counts one. Resolves to 0 if it is allowed, and otherwise to the seconds until one is. */
  take(key: string): Promise<number>;
  /** The same, for a caller that reports how many are left, and in how many seconds the count starts again. */
  count(key: string): Promise<{ refused: boolean; left: number; seconds: number }>;
  /** Counts nothing. Resolves to 0 if one more would be allowed, and otherwise to the seconds until it would. */
  wait(key: string): Promise<number>;
  /** Uncounts one that turned out not to matter. */
  giveBack(key: string): Promise<void>;
}

export function createRate(attempts: number, seconds: number): Rate {
  const limiter = new RateLimiterMemory({ points: attempts, duration: seconds });
  async function count(key: string): ReturnType<Rate['count']> {
    const standing = await limiter
      .consume(key)
      .catch((refusal: unknown) => (refusal instanceof RateLimiterRes ? refusal : Promise.reject(refusal)));
    const { consumedPoints: used, remainingPoints: left, msBeforeNext: ms } = standing;
    return { refused: used > attempts, left, seconds: Math.ceil(ms / 1000) || 1 };
  }
  return {
    count,
    take: (key) => count(key).then(({ refused, seconds }) => (refused ? seconds : 0)),
    async wait(key) {
      const standing = await limiter.get(key);
      return standing && standing.consumedPoints >= attempts ? Math.max(0, Math.ceil(standing.msBeforeNext / 1000)) : 0;
    },
    giveBack: async (key) => void (await limiter.reward(key)),
  };
}
