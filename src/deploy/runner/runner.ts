import { setMaxListeners } from 'node:events';
import type { Logger } from 'pino';
import { errorMessage } from '../../lib/errors.js';
import { formatDuration } from '../../lib/text/units.js';
import { toUserError } from '../../lib/user-errors.js';
import type { Machine } from '../../machines/index.js';
import {
  type AppInstance,
  type AppInstanceOptions,
  acquireMachineFor,
  createAppInstance,
  type ReleaseSpec,
} from './app-instance.js';
import { type AppRuntime, clearFailure, createAppRuntime } from './app-runtime.js';
import { checkReplicaHealth } from './load-balancer.js';
import type { OperationContext } from './process-group.js';
import { createAppReconciler } from './reconcile.js';
import { type ReleaseSwitch, stopAllInstances, switchRelease } from './release-switch.js';
import { type RollingUpdate, rollReplicas } from './replicas.js';
import { type AppRequestQueue, createAppRequestQueue } from './request-queue.js';
import type { RunnableReleases } from './runnable-releases.js';

const IDLE_CHECK_MS = 500;
const HEALTH_CHECK_MS = 2000;
const MAX_RETRY_DELAY_MS = 60_000;
/** The failure count resets once this long has passed since the last failure. */
const FAILURE_RESET_MS = 120_000;

/** Keeps each app's live release running on this server. Operations on the same app run one at a time. */
export interface Runner extends AppRequestQueue {
  appRuntime(appId: string): Readonly<AppRuntime> | undefined;
  /**
   * Boots a machine for a release. The caller must call the instance's `load`, and then either pass it to `switchTo` or
   * remove it.
   */
  stage(releaseSpec: ReleaseSpec, signal: AbortSignal): Promise<AppInstance>;
  /** Makes a release live. If this throws, the previous release is still live. */
  switchTo(appId: string, request: ReleaseSwitch): Promise<void>;
  /**
   * Starts or stops the app's machines to match the database. An app that sleeps when idle is not started unless `wake`
   * is set.
   */
  reconcile(appId: string, wake?: boolean): Promise<void>;
  /**
   * Starts or removes replicas of a running app until it has the number set in the database. Throws if one does not
   * start.
   */
  rescale(appId: string, context: OperationContext): Promise<void>;
  /** Stops any remaining machines of an app that has been removed, and discards its in-memory state. */
  evict(appId: string): Promise<void>;
  /** Starts the apps that should be running, in the background. */
  start(): Promise<void>;
  close(): Promise<void>;
}

export function createRunner(
  options: AppInstanceOptions & { runnableReleases: RunnableReleases; log: Logger },
): Runner {
  const { runnableReleases, workloads, machineHost, limits, log } = options;
  const appRuntimes = new Map<string, AppRuntime>();
  const closing = new AbortController();
  setMaxListeners(0, closing.signal);

  function appRuntimeOf(appId: string): AppRuntime {
    machineHost.checkRunsHere();
    const appRuntime = appRuntimes.get(appId) ?? createAppRuntime();
    appRuntimes.set(appId, appRuntime);
    return appRuntime;
  }

  function retryLater(appId: string, appRuntime: AppRuntime, reason: string): void {
    if (closing.signal.aborted) return;
    const { failure } = appRuntime;
    const failures = failure && Date.now() - failure.at < FAILURE_RESET_MS ? failure.failures + 1 : 0;
    clearFailure(appRuntime);
    function tryAgain(): void {
      if (appRuntime.failure) appRuntime.failure.retry = undefined;
      void reconcile(appId, true);
    }
    const retry = setTimeout(tryAgain, Math.min(MAX_RETRY_DELAY_MS, 500 * (2 ** failures - 1)));
    appRuntime.failure = { reason, failures, retry, at: Date.now() };
  }

  function instanceOf(releaseSpec: ReleaseSpec, machine: Machine, adopted: boolean): AppInstance {
    const appId = releaseSpec.app.id;
    function onChange(): void {
      const appRuntime = appRuntimes.get(appId);
      const inUse = appRuntime && [appRuntime.live, ...appRuntime.replicas].includes(instance);
      if (inUse && !instance.processGroup && !appRuntime.holding) retryLater(appId, appRuntime, 'Its machine ended.');
      appRuntime?.events.emit('change');
    }
    const instance = createAppInstance(options, releaseSpec, { machine, adopted, onChange });
    return instance;
  }

  async function stage(releaseSpec: ReleaseSpec, signal: AbortSignal): Promise<AppInstance> {
    return instanceOf(releaseSpec, await acquireMachineFor(options, releaseSpec, signal), false);
  }

  const reconcileApp = createAppReconciler({ ...options, stage, instanceOf, signal: closing.signal });
  const updateReplicas = (
    appRuntime: AppRuntime,
    update: Pick<RollingUpdate, 'desired' | 'replace' | 'progress'>,
  ): Promise<void> => rollReplicas(appRuntime, { ...update, stage, limits, signal: closing.signal });

  /**
   * Replaces the replicas after a release switch. The release is already live, so a replica that does not start only
   * causes a warning and a retry.
   */
  async function afterSwitch(
    appId: string,
    appRuntime: AppRuntime,
    progress: OperationContext['progress'],
  ): Promise<void> {
    const desired = appRuntime.live && (await runnableReleases.live(appId).catch(() => undefined));
    appRuntime.sleepAfter = desired?.releaseSpec.app.sleep_after ?? null;
    await updateReplicas(appRuntime, { desired, replace: true, progress }).catch((error: unknown) => {
      const { message } = toUserError(error, log);
      progress(`Warning: A replica of web did not start, and will be tried again. ${message}`);
      retryLater(appId, appRuntime, message);
    });
    if (appRuntime.live && !desired) retryLater(appId, appRuntime, 'Its settings could not be read.');
  }

  /**
   * Reconciles an app, and schedules a retry if that fails. Never rejects. A machine that failed to start is removed,
   * so the next attempt gets a new one.
   */
  async function reconcileOrRetry(appId: string, appRuntime: AppRuntime, wake: boolean): Promise<void> {
    try {
      await reconcileApp(appId, appRuntime, wake);
    } catch (error) {
      if (closing.signal.aborted) return;
      if (!appRuntime.live?.processGroup) {
        await appRuntime.live?.remove();
        appRuntime.live = undefined;
      }
      const reason = toUserError(error, log).message;
      log.warn({ appId, reason }, 'could not start an app; trying again');
      retryLater(appId, appRuntime, reason);
    }
  }

  function reconcile(appId: string, wake = false): Promise<void> {
    const appRuntime = appRuntimeOf(appId);
    return appRuntime.withLock(() => reconcileOrRetry(appId, appRuntime, wake));
  }

  function sleepIfIdle(appRuntime: AppRuntime): void {
    const { live, sleepAfter } = appRuntime;
    if (!live?.processGroup || sleepAfter === null || appRuntime.pendingTasks > 0 || appRuntime.queuedRequests > 0)
      return;
    const isBusy = ({ processGroup }: AppInstance): boolean =>
      !!processGroup && processGroup.traffic.idleMs() < sleepAfter * 1000;
    if (live.releaseSpec.spec.processes.web === undefined || [live, ...appRuntime.replicas].some(isBusy)) return;
    appRuntime.holding = true;
    live.logs.write('berth', `Going to sleep, after ${formatDuration(sleepAfter)} without a request`);
    appRuntime
      .withLock(() => updateReplicas(appRuntime, { desired: undefined, replace: true, progress() {} }).then(live.close))
      .catch((error: unknown) => log.warn({ reason: errorMessage(error) }, 'could not put an app to sleep'));
  }
  const idleCheck = setInterval(() => appRuntimes.forEach(sleepIfIdle), IDLE_CHECK_MS);
  const healthCheck = setInterval(() => appRuntimes.forEach(checkReplicaHealth), HEALTH_CHECK_MS);

  return {
    ...createAppRequestQueue({ appRuntimes, appRuntimeOf, reconcile, limits, closing: closing.signal }),
    appRuntime: (appId) => appRuntimes.get(appId),
    stage,
    reconcile,
    async switchTo(appId, request) {
      // Replacing one static site with another involves no machines.
      if (!request.next && !appRuntimes.has(appId)) return void (await request.commit());
      const appRuntime = appRuntimeOf(appId);
      await appRuntime.withLock(async () => {
        // Remove any machine that the previous server process left for this app, since it may still have the volume
        // mounted. There can be one if the database was down when this server started.
        await workloads.ephemeral.claim(appId, []);
        // If the new release has a `release` process, wake the old release first so that it can serve visitors. It
        // cannot be woken while this lock is held, and that process may run for longer than a request can wait.
        const { next, output } = request;
        if (
          output &&
          next?.releaseSpec.spec.processes.release &&
          next.machine.volume_mib === 0 &&
          !appRuntime.live?.processGroup
        )
          await reconcileOrRetry(appId, appRuntime, true);
        const wasUp = appRuntime.live?.processGroup !== undefined;
        try {
          await switchRelease(appRuntime, request, limits);
        } catch (error) {
          if (wasUp && !appRuntime.live?.processGroup) await reconcileOrRetry(appId, appRuntime, true);
          throw error;
        }
        await afterSwitch(appId, appRuntime, request.progress);
      });
    },
    rescale(appId, { progress }) {
      const appRuntime = appRuntimeOf(appId);
      return appRuntime.withLock(async () => {
        if (appRuntime.live?.processGroup)
          await updateReplicas(appRuntime, { desired: await runnableReleases.live(appId), replace: false, progress });
      });
    },
    async evict(appId) {
      if (appRuntimes.has(appId)) await reconcile(appId);
      appRuntimes.delete(appId);
    },
    async start() {
      for (const appId of new Set([...(await runnableReleases.liveAppIds()), ...workloads.ephemeral.unclaimed()]))
        void reconcile(appId);
    },
    async close() {
      closing.abort();
      for (const timer of [idleCheck, healthCheck]) clearInterval(timer);
      async function handOverOrStop(appRuntime: AppRuntime): Promise<void> {
        if (workloads.detachOnStop && (await appRuntime.live?.handOver())) appRuntime.live = undefined;
        for (const replica of appRuntime.replicas.splice(0))
          if (!workloads.detachOnStop || !(await replica.handOver())) appRuntime.replicas.push(replica);
        await stopAllInstances(appRuntime);
      }
      await Promise.all(
        [...appRuntimes.values()].map((appRuntime) => appRuntime.withLock(() => handOverOrStop(appRuntime))),
      );
    },
  };
}
