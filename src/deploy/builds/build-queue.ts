import type { Limits } from '../../config/limits.js';
import type { Meters } from '../../core/quotas/meters.js';
import { unlessAborted } from '../../lib/async/abort-signals.js';
import { createSemaphore, type Semaphore } from '../../lib/async/concurrency.js';
import { BerthError } from '../../lib/errors.js';
import { formatCount } from '../../lib/text/units.js';
import { createKeyedCounter } from '../../lib/throttling/keyed-counter.js';

/** Waits until the account may start a build. Resolves to a function that must be called when the build has ended. */
export type BuildQueue = (
  accountId: string,
  context: { progress(line: string): void; signal: AbortSignal },
) => Promise<() => void>;

/** Creates the queue that limits concurrent builds. One account can use at most half of the slots, rounded up. */
export function createBuildQueue({ limits, meters }: { limits: Limits; meters: Meters }): BuildQueue {
  const gauge = meters.queues.builds;
  const globalSlots = createSemaphore(limits.builds);
  const slotsByAccount = new Map<string, Semaphore>();
  const queued = createKeyedCounter();

  async function acquireSlots(accountId: string): Promise<() => void> {
    const accountSlots = slotsByAccount.get(accountId) ?? createSemaphore(Math.ceil(limits.builds / 2));
    slotsByAccount.set(accountId, accountSlots);
    const releases = [await accountSlots.acquire(), await globalSlots.acquire()];
    return () => {
      for (const release of releases.toReversed()) release();
    };
  }

  return async (accountId, { progress, signal }) => {
    if (queued.count(accountId) >= limits.buildQueue) {
      meters.refusals.buildQueue++;
      const message = `The account already has ${formatCount(limits.buildQueue, 'build')} running or waiting, which is the limit.`;
      throw new BerthError({ code: 'busy', message, fix: 'Wait for them to finish, then deploy again.' });
    }
    const leaveQueue = queued.acquire(accountId);
    const waitingNotice = setTimeout(() => progress('Waiting for other builds to end...'), 100);
    gauge.waiting++;
    try {
      const releaseSlots = await unlessAborted(acquireSlots(accountId), signal, (releaseLate) => releaseLate());
      gauge.running++;
      return () => {
        gauge.running--;
        releaseSlots();
        leaveQueue();
      };
    } catch (error) {
      leaveQueue();
      throw error;
    } finally {
      gauge.waiting--;
      clearTimeout(waitingNotice);
    }
  };
}
