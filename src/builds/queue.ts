import { BerthError } from '../lib/errors.js';
import type { Limits } from '../lib/limits.js';
import type { Meters } from '../lib/meters.js';
import { createPlaces } from '../lib/places.js';
import { createSlots, type Slots } from '../lib/queue.js';
import { unlessAborted } from '../lib/signals.js';
import { count } from '../lib/units.js';

/** Waits until the account may start a build. Call the returned function when the build has ended. */
export type BuildQueue = (
  accountId: string,
  asker: { say(line: string): void; signal: AbortSignal },
) => Promise<() => void>;

/** Creates the queue that limits concurrent builds. One account can use at most half of the slots, rounded up. */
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
      throw new BerthError({ code: 'busy', message, fix: 'Wait for them to finish, then deploy again.' });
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
