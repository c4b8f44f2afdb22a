import type { Limits } from '../../config/limits.js';
import { timeoutSignal } from '../../lib/async/abort-signals.js';
import { BerthError } from '../../lib/errors.js';
import type { AppInstance } from './app-instance.js';
import { type AppRuntime, clearFailure } from './app-runtime.js';
import { type OperationContext, workerNames } from './process-group.js';

/**
 * The most replaced machines that may still be finishing requests, for each machine that the app is meant to have. They
 * do not count against the owner's quota, so without this limit rapid deploys could pile them up.
 */
const MAX_DRAINING = 3;
/**
 * How long the old release gets to finish its open requests when its volume must move to the new one. This is shorter
 * than usual, because all new requests wait in the meantime.
 */
const HAND_OVER_DRAIN_SECONDS = 15;

export interface ReleaseSwitch extends OperationContext {
  /** The instance to switch to, loaded but not yet open. Undefined if a static site is going live. */
  next: AppInstance | undefined;
  /**
   * Receives the output of the Procfile's `release` process. That process runs only if this is set, which it is for a
   * new deploy but not for a restart or a rollback.
   */
  output?(line: string): void;
  /** Throws if another switch superseded this one while it waited for the lock. */
  check?(): Promise<unknown>;
  /** Records the new live release in the database. If this throws, visitors stay on the old release. */
  commit(): Promise<unknown>;
}

/**
 * Waits up to `seconds` for an instance to finish its open requests, and then removes it. The caller must already have
 * stopped sending it new requests.
 */
export function drainInstance(appRuntime: AppRuntime, instance: AppInstance, seconds: number): Promise<void> {
  const { processGroup } = instance;
  const cutShort = new AbortController();
  const finish = async (): Promise<void> => {
    await processGroup?.traffic.waitUntilIdle(['request', 'stream'], timeoutSignal(seconds * 1000, cutShort.signal));
    await instance.remove();
    appRuntime.draining.delete(instance);
  };
  const done = finish();
  appRuntime.draining.set(instance, { processGroup, cutShort, done });
  for (const oldest of [...appRuntime.draining.values()].slice(
    0,
    -MAX_DRAINING * Math.max(instance.releaseSpec.app.web, appRuntime.replicas.length + 1),
  ))
    oldest.cutShort.abort();
  return done;
}

/** Stops all of an app's instances, without waiting for open requests. */
export async function stopAllInstances(appRuntime: AppRuntime): Promise<void> {
  const old = [appRuntime.live, ...appRuntime.replicas.splice(0)];
  appRuntime.live = undefined;
  clearFailure(appRuntime);
  for (const instance of old) if (instance) void drainInstance(appRuntime, instance, 0);
  for (const { cutShort } of appRuntime.draining.values()) cutShort.abort();
  await Promise.all([...appRuntime.draining.values()].map(({ done }) => done));
}

async function handOverVolume(
  appRuntime: AppRuntime,
  old: AppInstance,
  { progress, signal }: OperationContext,
  limits: Limits,
): Promise<void> {
  progress('Handing over /data. Requests wait meanwhile.');
  appRuntime.holding = true;
  const seconds = Math.min(limits.drainTime, HAND_OVER_DRAIN_SECONDS);
  await old.processGroup?.traffic.waitUntilIdle(['request'], timeoutSignal(seconds * 1000, signal));
  signal.throwIfAborted();
  await old.close();
}

/**
 * Stops the old release's workers, and then starts the new ones. They must never overlap, or a worker such as a chat
 * bot would handle each event twice.
 */
async function swapWorkers(
  appRuntime: AppRuntime,
  next: AppInstance | undefined,
  progress: OperationContext['progress'],
): Promise<void> {
  const names = next ? workerNames(next.releaseSpec.spec) : [];
  const earlier = [appRuntime.live === next ? undefined : appRuntime.live, ...appRuntime.draining.values()].flatMap(
    (instance) => instance?.processGroup ?? [],
  );
  const stopped = Promise.all(earlier.map((processGroup) => processGroup.stopWorkers()));
  if (names.length === 0) return;
  progress(`Starting ${names.join(', ')}${earlier.length > 0 ? ', once those of the last release have stopped' : ''}`);
  await stopped;
  next?.processGroup?.startWorkers();
}

async function startAndVerify(
  appRuntime: AppRuntime,
  next: AppInstance,
  { output, ...context }: ReleaseSwitch,
): Promise<void> {
  const processGroup = await next.open(context.signal);
  if (output) await processGroup.runRelease({ ...context, output });
  await processGroup.startWeb(context);
  if (next.releaseSpec.spec.processes.web !== undefined) return;
  await swapWorkers(appRuntime, next, context.progress);
  await processGroup.checkWorkers(context.signal);
}

/**
 * Starts the next release, checks its health, and switches traffic to it in one step. The caller must hold the app's
 * lock.
 *
 * If this throws, `next` has been removed and the old instance is still the live one. However, if the old instance has
 * a volume, it may have been powered off to free that volume.
 */
export async function switchRelease(appRuntime: AppRuntime, request: ReleaseSwitch, limits: Limits): Promise<void> {
  const { next, progress } = request;
  const old = appRuntime.live;
  const hasWeb = next?.releaseSpec.spec.processes.web !== undefined;
  try {
    await request.check?.();
    if (next?.machine.volume_mib) {
      if (old?.processGroup && old.machine.volume_mib > 0) await handOverVolume(appRuntime, old, request, limits);
      const others = [...appRuntime.draining].filter(([instance]) => instance.machine.volume_mib > 0);
      for (const [, { cutShort }] of others) cutShort.abort();
      await Promise.all(others.map(([, { done }]) => done));
    }
    if (next) await startAndVerify(appRuntime, next, request);
    request.signal.throwIfAborted();
    await request.commit();
  } catch (error) {
    await next?.remove();
    if (next && !hasWeb && old?.processGroup?.statuses().some(({ state }) => state === 'exited'))
      old.processGroup.startWorkers();
    throw error;
  }

  Object.assign(appRuntime, { live: next, holding: false, stopped: false });
  clearFailure(appRuntime);
  appRuntime.events.emit('change');
  if (old) void drainInstance(appRuntime, old, limits.drainTime);
  await next?.detach();
  if (next && !hasWeb) return;
  await swapWorkers(appRuntime, next, progress);
  await next?.processGroup?.checkWorkers(request.signal).catch((error: unknown) => {
    if (!(error instanceof BerthError) || error.code !== 'unhealthy') return;
    for (const line of [`Warning: ${error.message} It will be started again.`, ...error.details]) progress(line);
  });
}
