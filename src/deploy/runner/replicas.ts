/**
 * Manages the replicas of a scaled app, which are its additional machines. They run only `web`; the live instance also
 * runs the workers.
 */

import type { Limits } from '../../config/limits.js';
import { BerthError } from '../../lib/errors.js';
import type { AppInstance, ReleaseSpec } from './app-instance.js';
import type { AppRuntime } from './app-runtime.js';
import type { OperationContext } from './process-group.js';
import { drainInstance } from './release-switch.js';
import type { RunnableRelease } from './runnable-releases.js';

export interface RollingUpdate extends OperationContext {
  /** The release that the replicas should run. If undefined, all replicas are removed. */
  desired: RunnableRelease | undefined;
  /** Whether to replace even the replicas that already run the desired release. */
  replace: boolean;
  stage(launch: ReleaseSpec, signal: AbortSignal): Promise<AppInstance>;
  limits: Limits;
}

async function startReplica(
  { releaseSpec, bundle }: RunnableRelease,
  { stage, signal }: RollingUpdate,
): Promise<AppInstance> {
  const replica = await stage({ ...releaseSpec, isReplica: true }, signal);
  try {
    await replica.load(bundle, signal);
    await (await replica.open(signal)).startWeb({ progress() {}, signal });
    await replica.detach();
    return replica;
  } catch (error) {
    await replica.remove();
    throw error;
  }
}

/** Throws if an app is scaled to several machines and its release has a volume. */
export function checkScalable({ app, spec }: Pick<ReleaseSpec, 'app' | 'spec'>): void {
  if (app.web === 1 || spec.volumeMib === 0) return;
  const message = 'An app with a volume can run in only one machine.';
  throw new BerthError({
    code: 'conflict',
    message,
    fix: 'Take "volume" out of berth.json, or',
    command: `scale ${app.name} web=1`,
  });
}

/**
 * Returns how many replicas to run besides the live instance. This is zero for a release with a volume. A scaled app
 * cannot deploy such a release, but it can be rolled back to one.
 */
export function desiredReplicaCount(desired: RunnableRelease | undefined): number {
  const { spec, app } = desired?.releaseSpec ?? {};
  return app && spec?.processes.web !== undefined && spec.volumeMib === 0 ? app.web - 1 : 0;
}

/**
 * Starts and removes replicas until the right number run the desired release. They are replaced one at a time, and each
 * old one takes requests until its replacement is healthy. Even if this throws, no replica of another release is left
 * in use. The caller must hold the app's lock.
 */
export async function rollReplicas(appRuntime: AppRuntime, update: RollingUpdate): Promise<void> {
  const { desired, replace, progress, limits } = update;
  const count = desiredReplicaCount(desired);
  const isCurrent = ({ processGroup, releaseSpec }: AppInstance): boolean =>
    !!processGroup && releaseSpec.release === desired?.releaseSpec.release;
  const retained = replace ? [] : appRuntime.replicas.filter(isCurrent).slice(0, count);
  const outdated = appRuntime.replicas.filter((replica) => !retained.includes(replica));

  function drainReplicas(replicas: AppInstance[]): void {
    appRuntime.replicas = appRuntime.replicas.filter((replica) => !replicas.includes(replica));
    for (const replica of replicas) void drainInstance(appRuntime, replica, limits.drainTime);
  }

  try {
    for (let started = retained.length; desired && started < count; started++) {
      progress(`Starting web ${started + 2} of ${count + 1}`);
      const replica = await startReplica(desired, update);
      appRuntime.replicas.push(replica);
      drainReplicas(outdated.splice(0, 1));
      appRuntime.events.emit('change');
    }
  } finally {
    drainReplicas(outdated);
  }
}
