import { once } from 'node:events';
import type { Limits } from '../../config/limits.js';
import type { ErrorCode } from '../../lib/error-codes.js';
import { BerthError } from '../../lib/errors.js';
import { formatDuration } from '../../lib/text/units.js';
import type { AppRuntime } from './app-runtime.js';
import { pickProcessGroup } from './load-balancer.js';
import type { ProcessGroup } from './process-group.js';

/** If a crashed process will not restart within this time, requests fail at once instead of waiting for it. */
const MAX_RESTART_WAIT_SECONDS = 2;

/** What a caller needs from an app: its web process, or only its machine. */
export type AppRequirement = 'web' | 'machine';

/**
 * Gives visitors and owners access to an app's live release, and queues them while it is not up. On getting a process
 * group, call its `traffic.begin` before any await. Otherwise the group looks idle, and could be stopped in between.
 */
export interface AppRequestQueue {
  /** Returns a process group that can take a request now, if there is one. */
  pickReady(appId: string): ProcessGroup | undefined;
  /**
   * Waits while the app wakes, restarts or moves its volume to a new release, and then calls `use`. Any error from
   * waiting is safe to show to visitors.
   */
  whenReady<T>(
    appId: string,
    requirement: AppRequirement,
    signal: AbortSignal,
    use: (processGroup: ProcessGroup) => T,
  ): Promise<T>;
}

interface Options {
  appRuntimes: ReadonlyMap<string, AppRuntime>;
  /** Returns the app's runtime, creating it if necessary. Throws on a server that runs no apps. */
  appRuntimeOf(appId: string): AppRuntime;
  reconcile(appId: string, wake: boolean): Promise<void>;
  limits: Limits;
  /** Aborts when the server is stopping. */
  closing: AbortSignal;
}

function processGroupFor(appRuntime: AppRuntime, requirement: AppRequirement): ProcessGroup | undefined {
  if (appRuntime.holding) return undefined;
  return requirement === 'machine' ? appRuntime.live?.processGroup : pickProcessGroup(appRuntime);
}

/** Returns the error to fail with if waiting would not help, and otherwise undefined. */
function reasonNotToWait(appRuntime: AppRuntime, requirement: AppRequirement): BerthError | undefined {
  const unavailable = (code: ErrorCode, message: string, command: string): BerthError =>
    new BerthError({ code, message, fix: 'If it is yours', command });
  if (appRuntime.pendingTasks > 0) return undefined;
  if (appRuntime.stopped) return unavailable('stopped', 'It is stopped.', 'start');
  if (!appRuntime.live?.processGroup)
    return (
      (appRuntime.failure?.retry &&
        appRuntime.failure.failures > 1 &&
        unavailable('crashed', 'It cannot be started.', 'ps')) ||
      undefined
    );
  const web = appRuntime.live.processGroup.statuses().find(({ name }) => name === 'web');
  if (requirement === 'web' && !web) return unavailable('no_web', 'It has no web process.', 'ps');
  const crashing = web?.state === 'restarting' && web.delay > MAX_RESTART_WAIT_SECONDS;
  return crashing ? unavailable('crashed', 'It keeps crashing.', 'logs') : undefined;
}

export function createAppRequestQueue({
  appRuntimes,
  appRuntimeOf,
  reconcile,
  limits,
  closing,
}: Options): AppRequestQueue {
  return {
    pickReady(appId) {
      const appRuntime = appRuntimes.get(appId);
      return appRuntime && processGroupFor(appRuntime, 'web');
    },
    async whenReady(appId, requirement, signal, use) {
      const appRuntime = appRuntimeOf(appId);
      if (appRuntime.queuedRequests >= limits.held)
        throw new BerthError({ code: 'busy', message: 'Too many requests are waiting for it.' });
      const timeout = new AbortController();
      const timer = setTimeout(() => timeout.abort(), limits.holdTime * 1000);
      const combinedSignal = AbortSignal.any([signal, timeout.signal]);
      appRuntime.queuedRequests++;
      try {
        for (;;) {
          closing.throwIfAborted();
          const processGroup = processGroupFor(appRuntime, requirement);
          if (processGroup) return use(processGroup);
          const refusal = reasonNotToWait(appRuntime, requirement);
          if (refusal) throw refusal;
          if (appRuntime.pendingTasks === 0 && !appRuntime.live?.processGroup && !appRuntime.failure?.retry)
            void reconcile(appId, true);
          await once(appRuntime.events, 'change', { signal: combinedSignal });
        }
      } catch (error) {
        if (!timeout.signal.aborted) throw error;
        const message = `It was not ready after ${formatDuration(limits.holdTime)}.`;
        throw new BerthError({ code: 'not_ready', message, fix: 'If it is yours', command: 'logs' });
      } finally {
        appRuntime.queuedRequests--;
        clearTimeout(timer);
      }
    },
  };
}
