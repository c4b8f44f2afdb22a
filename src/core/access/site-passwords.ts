import { randomBytes, scrypt, timingSafeEqual } from 'node:crypto';
import type { Limits } from '../../config/limits.js';
import { createSemaphore, type Semaphore } from '../../lib/async/concurrency.js';
import { clientNetworkOf } from '../../lib/net/ip-addresses.js';
import { createRateLimiter, type RateLimiter } from '../../lib/throttling/rate-limiter.js';

/** The scrypt cost: 32 MiB and three passes. The parameters are stored with each hash, so they can be raised later. */
const COST = { N: 2 ** 15, r: 8, p: 3 };
const KEY_BYTES = 32;
const WINDOW_SECONDS = 600;
/** All addresses together may make this many times `limits.guesses` guesses at one site's password. */
const PER_SITE_GUESS_MULTIPLIER = 20;
/** One address may make this many times `limits.guesses` guesses across all sites. */
const PER_ADDRESS_GUESS_MULTIPLIER = 4;
/** The most guesses that may be queued for hashing. Further visitors are told to retry in a few seconds. */
const MAX_QUEUED_GUESSES = 50;

/** Hashes and checks the passwords that protect sites, and rate limits guesses. */
export interface SitePasswords {
  hash(password: string): Promise<string>;
  /** Resolves to whether the password is correct or, if rate limited, to the seconds to wait before the next guess. */
  check(guess: { targetId: string; stored: string; password: string; address: string }): Promise<boolean | number>;
}

export function createSitePasswords({ limits }: { limits: Limits }): SitePasswords {
  // Limit concurrent hashing, because it shares Node's small thread pool with file reads. Setting a password has its
  // own queue, so that visitors' guesses cannot delay it.
  const semaphores = { setting: createSemaphore(1), checking: createSemaphore(1) };
  const byVisitor = createRateLimiter(limits.guesses, WINDOW_SECONDS);
  const byAddress = createRateLimiter(limits.guesses * PER_ADDRESS_GUESS_MULTIPLIER, WINDOW_SECONDS);
  const byTarget = createRateLimiter(limits.guesses * PER_SITE_GUESS_MULTIPLIER, WINDOW_SECONDS);
  let waiting = 0;

  async function derive(semaphore: Semaphore, password: string, salt: Buffer, cost: typeof COST): Promise<Buffer> {
    const release = await semaphore.acquire();
    // Normalise the password, because keyboards compose accented letters differently and pasting often adds spaces.
    const normalized = password.normalize('NFKC').trim();
    return new Promise<Buffer>((resolve, reject) => {
      scrypt(normalized, salt, KEY_BYTES, { ...cost, maxmem: 256 * cost.N * cost.r }, (error, key) =>
        error ? reject(error) : resolve(key),
      );
    }).finally(release);
  }

  return {
    async hash(password) {
      const salt = randomBytes(16);
      const key = await derive(semaphores.setting, password, salt, COST);
      return ['scrypt', COST.N, COST.r, COST.p, salt.toString('base64'), key.toString('base64')].join('$');
    },
    async check({ targetId, stored, password, address }) {
      if (waiting >= MAX_QUEUED_GUESSES) return 5;
      // Count the guess before checking it, so that concurrent guesses cannot all slip under the limit.
      const network = clientNetworkOf(address);
      const counts: [RateLimiter, string][] = [
        [byVisitor, `${network} ${targetId}`],
        [byAddress, network],
        [byTarget, targetId],
      ];
      for (const [rate, key] of counts) {
        const wait = await rate.consume(key);
        if (wait > 0) return wait;
      }
      const [, N, r, p, salt = '', key = ''] = stored.split('$');
      const cost = { N: Number(N), r: Number(r), p: Number(p) };
      waiting++;
      const derived = await derive(semaphores.checking, password, Buffer.from(salt, 'base64'), cost).finally(
        () => waiting--,
      );
      const isCorrect = timingSafeEqual(derived, Buffer.from(key, 'base64'));
      if (isCorrect) await Promise.all(counts.map(([rate, counted]) => rate.refund(counted)));
      return isCorrect;
    },
  };
}
