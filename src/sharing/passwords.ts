import { randomBytes, scrypt, timingSafeEqual } from 'node:crypto';
import type { Limits } from '../lib/limits.js';
import { createSlots } from '../lib/queue.js';
import { createRate, networkOf } from '../lib/rate.js';

/** 32 MiB, and three passes. The figures are stored with each hash, so they can be raised. */
const COST = { N: 2 ** 15, r: 8, p: 3 };
const KEY_BYTES = 32;
const WINDOW_SECONDS = 600;
/** All addresses together get this many times the guesses of one. */
const ADDRESSES_AT_FULL_RATE = 20;
const MAX_WAITING = 50;

export interface Passwords {
  hash(password: string): Promise<string>;
  /** Resolves to whether it is right, or to the seconds until another guess will be looked at. */
  check(guess: { targetId: string; stored: string; password: string; address: string }): Promise<boolean | number>;
}

export function createPasswords({ limits }: { limits: Limits }): Passwords {
  // Hashing shares Node's few worker threads with reading files.
  const slots = createSlots(1);
  const byAddress = createRate(limits.guesses, WINDOW_SECONDS);
  const byTarget = createRate(limits.guesses * ADDRESSES_AT_FULL_RATE, WINDOW_SECONDS);
  let waiting = 0;

  async function derive(password: string, salt: Buffer, cost: typeof COST): Promise<Buffer> {
    waiting++;
    const release = await slots.take();
    return new Promise<Buffer>((resolve, reject) => {
      // Keyboards differ in how they compose the same accented letter.
      scrypt(password.normalize('NFKC'), salt, KEY_BYTES, { ...cost, maxmem: 256 * cost.N * cost.r }, (error, key) =>
        error ? reject(error) : resolve(key),
      );
    }).finally(() => {
      waiting--;
      release();
    });
  }

  return {
    async hash(password) {
      const salt = randomBytes(16);
      const key = await derive(password, salt, COST);
      return ['scrypt', COST.N, COST.r, COST.p, salt.toString('base64'), key.toString('base64')].join('$');
    },
    async check({ targetId, stored, password, address }) {
      if (waiting >= MAX_WAITING) return 5;
      // Counted first, so that guesses sent together cannot all slip under the limit.
      const network = networkOf(address);
      const wait = (await byAddress.take(network)) || (await byTarget.take(targetId));
      if (wait > 0) return wait;
      const [, N, r, p, salt = '', key = ''] = stored.split('$');
      const derived = await derive(password, Buffer.from(salt, 'base64'), { N: Number(N), r: Number(r), p: Number(p) });
      const right = timingSafeEqual(derived, Buffer.from(key, 'base64'));
      if (right) await Promise.all([byAddress.giveBack(network), byTarget.giveBack(targetId)]);
      return right;
    },
  };
}
