import type { Apps } from '../../core/apps/apps.js';
import type { Release, Releases } from '../../core/apps/releases.js';
import { siteTooLargeError } from '../../core/quotas/limit-errors.js';
import { timeoutSignal } from '../../lib/async/abort-signals.js';
import { limitBytes } from '../../lib/async/streams.js';
import { BerthError } from '../../lib/errors.js';
import { formatMib } from '../../lib/text/units.js';
import type { MachineHost, Workloads } from '../../machines/index.js';
import { BLOBS_LOCK, type BlobStore } from '../../storage/blobs/blob-store.js';
import type { Locks } from '../../storage/db/advisory-locks.js';
import type { ProcessSpec } from '../../storage/db/schema.js';
import type { AppPlan } from '../plan/plan.js';
import { type AppInstance, machineRuntimeFor, type ReleaseSpec } from '../runner/app-instance.js';
import { checkScalable } from '../runner/replicas.js';
import type { Runner } from '../runner/runner.js';
import { type BuildDependencies, type DeployJob, reportHazards, runBuild, streamSource } from './deploy-job.js';
import { VOLUME_HINT } from './failure-hints.js';

const DATA_CHECK_TIMEOUT_MS = 2000;
const PACK_COMMAND = 'tar -c -C /app --anchored --exclude=./node_modules/.cache . | zstd -1 -q';

export interface AppReleaseOptions extends BuildDependencies {
  apps: Apps;
  releases: Releases;
  runner: Runner;
  workloads: Workloads;
  machineHost: MachineHost;
  blobs: BlobStore;
  locks: Locks;
}

type Bundle = Pick<Release, 'bundle' | 'bytes' | 'built'>;

/**
 * Produces a release's bundle, which is the stored archive of the app's files. It may call `boot` to start the app's
 * machine while it is still working.
 */
type CreateBundle = (boot: () => void) => Promise<Bundle>;

/** Deploys apps that have processes. Each method creates a release, starts it and switches traffic to it. */
export interface AppReleaser {
  fromSource(job: DeployJob, plan: AppPlan): Promise<void>;
  /** Reuses an earlier release's files with the app's current environment variables. */
  fromRelease(job: DeployJob, earlier: Bundle & { image: string; spec: ProcessSpec }): Promise<void>;
}

export function createAppReleaser(options: AppReleaseOptions): AppReleaser {
  const { apps, releases, runner, workloads, machineHost, blobs, locks, limits } = options;

  function storeBundle(tar: AsyncIterable<Buffer>, built: boolean): Promise<Bundle> {
    return locks.withSharedLock(BLOBS_LOCK, async () => {
      const bundle = await blobs.inBatch((batch) =>
        batch.putStream(limitBytes(tar, limits.site, () => siteTooLargeError(limits.site))),
      );
      return { bundle, built, bytes: String(await blobs.size(bundle)) };
    });
  }

  function releaseSpecFor(
    { app, attempt, variables, progress }: DeployJob,
    image: string,
    spec: ProcessSpec,
  ): ReleaseSpec {
    checkScalable({ app, spec });
    try {
      machineHost.sizes.resolve(spec.size);
    } catch (error) {
      throw error instanceof BerthError
        ? new BerthError({ code: error.code, message: error.message, fix: 'Change "size" in berth.json.' })
        : error;
    }
    if (spec.volumeMib === 0 && app.volume_mib > 0)
      progress('Warning: berth.json names no volume now, so /data is kept but not mounted.');
    if (spec.volumeMib > 0 && spec.volumeMib < app.volume_mib)
      progress(`Warning: A volume can only grow, so this one keeps its ${formatMib(app.volume_mib)}.`);
    return { app, image, spec, variables, release: attempt.release.number, fingerprint: attempt.release.fingerprint };
  }

  /**
   * Grows the app's volume if the release asks for a larger one. Growing cannot be undone, so call this only after the
   * build has succeeded.
   */
  async function growVolumeIfNeeded(launch: ReleaseSpec): Promise<ReleaseSpec> {
    const { app, spec } = launch;
    if (spec.volumeMib <= app.volume_mib) return launch;
    return {
      ...launch,
      app: await apps.growVolume(app, spec.volumeMib, await machineRuntimeFor(app, spec, workloads)),
    };
  }

  async function warnIfDataNotPersisted(
    { processGroup, machine }: AppInstance,
    { progress, signal }: DeployJob,
  ): Promise<void> {
    const probe = machine.volume_mib === 0 ? await processGroup?.guest.start({ command: '[ -d /data ]' }) : undefined;
    for (const output of [probe?.stdout, probe?.stderr]) output?.resume();
    if ((await probe?.wait(timeoutSignal(DATA_CHECK_TIMEOUT_MS, signal))) === 0)
      progress(`Warning: The app has created /data, which the next deploy will erase. ${VOLUME_HINT}`);
  }

  /**
   * Creates the bundle and loads it into a new machine. To save time, that machine boots while the build is still
   * running. If that early boot fails, as it can on a full host, it is retried after the build's machine is released.
   */
  async function prepareInstance(
    { signal }: DeployJob,
    launch: ReleaseSpec,
    createBundle: CreateBundle,
  ): Promise<[AppInstance, Bundle]> {
    let earlyBoot: Promise<AppInstance | undefined> | undefined;
    let instance: AppInstance | undefined;
    try {
      const bundle = await createBundle(() => {
        if (launch.spec.volumeMib <= launch.app.volume_mib)
          earlyBoot = runner.stage(launch, signal).catch(() => undefined);
      });
      instance = await earlyBoot;
      if (earlyBoot && !instance) await options.builder.idle(launch.app.id);
      instance ??= await runner.stage(await growVolumeIfNeeded(launch), signal);
      await instance.load(bundle.bundle ?? '', signal);
      return [instance, bundle];
    } catch (error) {
      await (instance ?? (await earlyBoot))?.remove();
      throw error;
    }
  }

  async function deployRelease(
    job: DeployJob,
    image: string,
    spec: ProcessSpec,
    createBundle: CreateBundle,
  ): Promise<void> {
    const { app, attempt, transcript, progress, signal } = job;
    const [next, bundle] = await prepareInstance(job, releaseSpecFor(job, image, spec), createBundle);
    progress(`Running in ${await machineHost.isolation(next.machine)}`);
    const commit = (): Promise<unknown> => releases.goLive(attempt, { ...bundle, image, spec });
    await runner.switchTo(app.id, { next, commit, progress, signal, output: transcript.add }).finally(transcript.flush);
    await warnIfDataNotPersisted(next, job).catch(() => {});
  }

  return {
    async fromSource(job, { tree, recipe, spec }) {
      const image = await workloads.ephemeral.image(job);
      await deployRelease(job, image, spec, (boot) => {
        if (recipe)
          return runBuild(job, { tree, recipe, image, onLoaded: boot }, options, (shell) =>
            storeBundle(shell.read(PACK_COMMAND), true),
          );
        boot();
        return storeBundle(streamSource(job, tree, limits), false).finally(() => reportHazards(job));
      });
    },
    fromRelease: (job, { bundle, bytes, built, image, spec }) =>
      deployRelease(job, image, spec, async () => ({ bundle, bytes, built })),
  };
}
