import { once } from 'node:events';
import { BerthError } from '../lib/errors.js';
import type { Limits } from '../lib/limits.js';
import { formatDuration } from '../lib/units.js';
import { chooseRun } from './balance.js';
import type { Run } from './run.js';
import type { Slot } from './slot.js';

/** A request does not wait for a process whose next restart is further off than this. */
const LONGEST_PAUSE_SECONDS = 2;

/** What a caller needs from an app: its web process, or only its machine. */
export type Need = 'web' | 'machine';

/**
 * Gives visitors and owners access to an app's live release, and queues them while it is not up. Callers must count
 * their use in the process group's `traffic` before the next await.
 */
export interface Admission {
  /** Returns a process group that can take a request now, if there is one. */
  open(appId: string): Run | undefined;
  /**
   * Waits while the app wakes, restarts or hands over its volume, and then calls `use`. Its errors are safe to show to
   * visitors.
   */
  whenOpen<T>(appId: string, need: Need, signal: AbortSignal, use: (run: Run) => T): Promise<T>;
}

interface Options {
  slots: ReadonlyMap<string, Slot>;
  /** Returns the app's runtime, creating it if necessary. Throws on a server that runs no apps. */
  slotOf(appId: string): Slot;
  settle(appId: string, wake: boolean): Promise<void>;
  limits: Limits;
  /** Aborts when the server is stopping. */
  closing: AbortSignal;
}

function runFor(slot: Slot, need: Need): Run | undefined {
  if (slot.holding) return undefined;
  return need === 'machine' ? slot.live?.run : chooseRun(slot);
}

/** Returns the error to fail with if waiting would not help, and otherwise undefined. */
function hopeless(slot: Slot, need: Need): BerthError | undefined {
  const because = (code: string, message: string, command: string): BerthError =>
    new BerthError({ code, message, fix: 'If it is yours', command });
  if (slot.tasks > 0) return undefined;
  if (slot.stopped) return because('stopped', 'It is stopped.', 'start');
  if (!slot.live?.run)
    return (
      (slot.trouble?.retry && slot.trouble.failures > 1 && because('crashed', 'It cannot be started.', 'ps')) ||
      undefined
    );
  const web = slot.live.run.statuses().find(({ name }) => name === 'web');
  if (need === 'web' && !web) return because('no_web', 'It has no web process.', 'ps');
  const crashing = web?.state === 'restarting' && web.delay > LONGEST_PAUSE_SECONDS;
  return crashing ? because('crashed', 'It keeps crashing.', 'logs') : undefined;
}

export function createAdmission({ slots, slotOf, settle, limits, closing }: Options): Admission {
  return {
    open(appId) {
      const slot = slots.get(appId);
      return slot && runFor(slot, 'web');
    },
    async whenOpen(appId, need, signal, use) {
      const slot = slotOf(appId);
      if (slot.waiting >= limits.held)
        throw new BerthError({ code: 'busy', message: 'Too many requests are waiting for it.' });
      const patience = new AbortController();
      const timer = setTimeout(() => patience.abort(), limits.holdTime * 1000);
      const either = AbortSignal.any([signal, patience.signal]);
      slot.waiting++;
      try {
        for (;;) {
          closing.throwIfAborted();
          const run = runFor(slot, need);
          if (run) return use(run);
          const refusal = hopeless(slot, need);
          if (refusal) throw refusal;
          if (slot.tasks === 0 && !slot.live?.run && !slot.trouble?.retry) void settle(appId, true);
          await once(slot.events, 'change', { signal: either });
        }
      } catch (error) {
        if (!patience.signal.aborted) throw error;
        const message = `It was not ready after ${formatDuration(limits.holdTime)}.`;
        throw new BerthError({ code: 'not_ready', message, fix: 'If it is yours', command: 'logs' });
      } finally {
        slot.waiting--;
        clearTimeout(timer);
      }
    },
  };
}
