import { BerthError } from '../lib/errors.js';
import type { Limits } from '../lib/limits.js';
import type { Meters } from '../lib/meters.js';
import { createPlaces } from '../lib/places.js';
import { createSlots, type Slots } from '../lib/queue.js';
import { unlessAborted } from '../lib/signals.js';
import { count } from '../lib/units.js';

/** Waits for an account's turn to build. Call the result when the build has ended. */
export type BuildQueue = (
  accountId: string,
  asker: { say(line: string): void; signal: AbortSignal },
) => Promise<() => void>;

export function createBuildQueue({ limits, meters }: { limits: Limits; meters: Meters }): BuildQueue {
  const length = meters.queues.builds;
  const everyone = createSlots(limits.builds);
  const accounts = new Map<string, Slots>();
  const queued = createPlaces();

  async function takeSlots(accountId: string): Promise<() => void> {
    const own = accounts.get(accountId) ?? createSlots(Math.ceil(limits.builds / 2));
    accounts.set(accountId, own);
    const giveBack = [await own.take(), await everyone.take()];
    return () => {
      for (const each of giveBack.toReversed()) each();
    };
  }

  return async (accountId, { say, signal }) => {
    if (queued.heldBy(accountId) >= limits.buildQueue) {
      meters.refusals.buildQueue++;
      const message = `The account already has ${count(limits.buildQueue, 'build')} running or waiting, which is the limit.`;
      throw new BerthError({ code: 'busy', message, fix: 'Let them end, and then deploy again.' });
    }
    const leave = queued.take(accountId);
    const note = setTimeout(() => say('Waiting for other builds to end...'), 100);
    length.waiting++;
    try {
      const giveBack = await unlessAborted(takeSlots(accountId), signal, (late) => late());
      length.running++;
      return () => {
        length.running--;
        giveBack();
        leave();
      };
    } catch (error) {
      leave();
      throw error;
    } finally {
      length.waiting--;
      clearTimeout(note);
    }
  };
}
