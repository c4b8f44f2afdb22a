import type { Machine } from '../../machines/index.js';
import { type AppInstance, type AppInstanceOptions, adoptionLabel, type ReleaseSpec } from './app-instance.js';
import type { AppRuntime } from './app-runtime.js';
import { stopAllInstances } from './release-switch.js';
import { desiredReplicaCount, type RollingUpdate, rollReplicas } from './replicas.js';
import type { RunnableRelease, RunnableReleases } from './runnable-releases.js';

/**
 * Starts or stops an app's machines to match its live release and settings in the database. An app that sleeps when
 * idle is not started unless `wake` is set. The caller must hold the app's lock.
 */
export type ReconcileApp = (appId: string, appRuntime: AppRuntime, wake: boolean) => Promise<void>;

interface Options extends AppInstanceOptions, Pick<RollingUpdate, 'stage' | 'signal'> {
  runnableReleases: RunnableReleases;
  instanceOf(releaseSpec: ReleaseSpec, machine: Machine, adopted: boolean): AppInstance;
}

export function createAppReconciler(options: Options): ReconcileApp {
  const { runnableReleases, workloads, stage, instanceOf, signal } = options;

  async function reconcile(appId: string, appRuntime: AppRuntime, wake: boolean): Promise<void> {
    signal.throwIfAborted();
    const desired = await runnableReleases.live(appId);
    const app = desired?.releaseSpec.app;
    Object.assign(appRuntime, { stopped: app?.stopped ?? true, sleepAfter: app?.sleep_after ?? null });
    if (
      !desired ||
      appRuntime.stopped ||
      (appRuntime.live && appRuntime.live.releaseSpec.release !== desired.releaseSpec.release)
    )
      await stopAllInstances(appRuntime);
    if (!desired || appRuntime.stopped) return void (await workloads.ephemeral.claim(appId, []));
    const replicaSpec = { ...desired.releaseSpec, isReplica: true };
    const labels = [desired.releaseSpec, ...Array<ReleaseSpec>(desiredReplicaCount(desired)).fill(replicaSpec)].map(
      (each) => adoptionLabel(options, each),
    );
    const [adoptedMachine, ...adoptedReplicaMachines] = await workloads.ephemeral.claim(appId, labels);
    // Add every adopted machine to `appRuntime` before opening any. Otherwise a failure would leave some running with
    // nothing to stop them.
    const adoptedReplicas = adoptedReplicaMachines.flatMap((machine) =>
      machine ? instanceOf(replicaSpec, machine, true) : [],
    );
    appRuntime.replicas.push(...adoptedReplicas);
    if (adoptedMachine) appRuntime.live = instanceOf(desired.releaseSpec, adoptedMachine, true);
    const maySleep = appRuntime.sleepAfter !== null && desired.releaseSpec.spec.processes.web !== undefined;
    if (!appRuntime.live?.processGroup) {
      if (!adoptedMachine && !wake && maySleep && appRuntime.replicas.length === 0) return;
      await openLive(appRuntime, desired, !adoptedMachine);
    }
    for (const replica of adoptedReplicas) await (await replica.open(signal)).startWeb();
    await rollReplicas(appRuntime, { ...options, desired, replace: false, progress() {} });
  }

  async function openLive(
    appRuntime: AppRuntime,
    { releaseSpec, bundle }: RunnableRelease,
    isNew: boolean,
  ): Promise<void> {
    if (!appRuntime.live) {
      appRuntime.live = await stage(releaseSpec, signal);
      await appRuntime.live.load(bundle, signal);
    }
    const processGroup = await appRuntime.live.open(signal);
    await processGroup.startWeb();
    processGroup.startWorkers();
    if (isNew) await appRuntime.live.detach();
  }

  return reconcile;
}
