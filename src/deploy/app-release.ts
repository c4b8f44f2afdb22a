import type { Apps } from '../apps/apps.js';
import type { Release, Releases } from '../apps/releases.js';
import { BLOBS_LOCK, type BlobStore } from '../blobs/store.js';
import type { Locks } from '../db/locks.js';
import type { ProcessSpec } from '../db/schema.js';
import { BerthError } from '../lib/errors.js';
import { deadline } from '../lib/signals.js';
import { capped } from '../lib/streams.js';
import { formatMib } from '../lib/units.js';
import type { Machines } from '../machines/machines.js';
import { checkScalable } from '../runner/copies.js';
import { type Instance, type Launch, runtimeOf } from '../runner/instance.js';
import type { Runner } from '../runner/runner.js';
import { NEEDS_VOLUME } from './hints.js';
import { type BuildParts, type Job, runBuild, sourceOf, warnOfHazards } from './job.js';
import { siteTooLarge } from './over-limit.js';
import type { AppPlan } from './plan/plan.js';

const LOOK_MS = 2000;
const PACK = 'tar -c -C /app --anchored --exclude=./node_modules/.cache . | zstd -1 -q';

export interface AppReleaseOptions extends BuildParts {
  apps: Apps;
  releases: Releases;
  runner: Runner;
  machines: Machines;
  blobs: BlobStore;
  locks: Locks;
}

type Bundle = Pick<Release, 'bundle' | 'bytes' | 'built'>;

/** Produces a release's bundle. It may call `boot` to start the app's machine in parallel. */
type MakeBundle = (boot: () => void) => Promise<Bundle>;

/** Deploys apps that have processes. Each method creates a release, starts it and switches traffic to it. */
export interface AppReleaser {
  fromSource(job: Job, plan: AppPlan): Promise<void>;
  /** Reuses an earlier release's files with the app's current environment variables. */
  fromRelease(job: Job, earlier: Bundle & { image: string; spec: ProcessSpec }): Promise<void>;
}

export function createAppReleaser(options: AppReleaseOptions): AppReleaser {
  const { apps, releases, runner, machines, blobs, locks, limits } = options;

  function store(tar: AsyncIterable<Buffer>, built: boolean): Promise<Bundle> {
    return locks.share(BLOBS_LOCK, async () => {
      const bundle = await blobs.inBatch((batch) =>
        batch.putStream(capped(tar, limits.site, () => siteTooLarge(limits.site))),
      );
      return { bundle, built, bytes: String(await blobs.size(bundle)) };
    });
  }

  function launchFor({ app, attempt, variables, say }: Job, image: string, spec: ProcessSpec): Launch {
    checkScalable({ app, spec });
    try {
      machines.sizes.resized(spec.size);
    } catch (error) {
      throw error instanceof BerthError
        ? new BerthError({ code: error.code, message: error.message, fix: 'Change "size" in berth.json.' })
        : error;
    }
    if (spec.volumeMib === 0 && app.volume_mib > 0)
      say('Warning: berth.json names no volume now, so /data is kept but not mounted.');
    if (spec.volumeMib > 0 && spec.volumeMib < app.volume_mib)
      say(`Warning: A volume can only grow, so this one keeps its ${formatMib(app.volume_mib)}.`);
    return { app, image, spec, variables, release: attempt.release.number, fingerprint: attempt.release.fingerprint };
  }

  /**
   * Grows the volume if the release needs more. A volume cannot shrink, so call this only once there is something to
   * run.
   */
  async function withVolume(launch: Launch): Promise<Launch> {
    const { app, spec } = launch;
    if (spec.volumeMib <= app.volume_mib) return launch;
    return { ...launch, app: await apps.growVolume(app, spec.volumeMib, await runtimeOf(app, spec, machines)) };
  }

  async function warnOfLooseData({ run, machine }: Instance, { say, signal }: Job): Promise<void> {
    const asked = machine.volume_mib === 0 ? await run?.guest.start({ command: '[ -d /data ]' }) : undefined;
    for (const output of [asked?.stdout, asked?.stderr]) output?.resume();
    if ((await asked?.wait(deadline(LOOK_MS, signal))) === 0)
      say(`Warning: The app has created /data, which the next deploy will erase. ${NEEDS_VOLUME}`);
  }

  /**
   * Creates the bundle and loads it into a new machine. If the early boot fails, as it can on a full host, it is
   * retried after the build's machine is released.
   */
  async function prepare({ signal }: Job, launch: Launch, make: MakeBundle): Promise<[Instance, Bundle]> {
    let early: Promise<Instance | undefined> | undefined;
    let instance: Instance | undefined;
    try {
      const made = await make(() => {
        if (launch.spec.volumeMib <= launch.app.volume_mib) early = runner.stage(launch, signal).catch(() => undefined);
      });
      instance = await early;
      if (early && !instance) await options.builder.idle(launch.app.id);
      instance ??= await runner.stage(await withVolume(launch), signal);
      await instance.load(made.bundle ?? '', signal);
      return [instance, made];
    } catch (error) {
      await (instance ?? (await early))?.remove();
      throw error;
    }
  }

  async function release(job: Job, image: string, spec: ProcessSpec, make: MakeBundle): Promise<void> {
    const { app, attempt, transcript, say, signal } = job;
    const [next, made] = await prepare(job, launchFor(job, image, spec), make);
    say(`Running in ${await machines.isolation(next.machine)}`);
    const commit = (): Promise<unknown> => releases.goLive(attempt, { ...made, image, spec });
    await runner.switchTo(app.id, { next, commit, say, signal, output: transcript.add }).finally(transcript.flush);
    await warnOfLooseData(next, job).catch(() => {});
  }

  return {
    async fromSource(job, { tree, recipe, spec }) {
      const image = await machines.loans.image(job);
      await release(job, image, spec, (boot) => {
        if (recipe)
          return runBuild(job, { tree, recipe, image, onLoaded: boot }, options, (shell) =>
            store(shell.read(PACK), true),
          );
        boot();
        return store(sourceOf(job, tree, limits), false).finally(() => warnOfHazards(job));
      });
    },
    fromRelease: (job, { bundle, bytes, built, image, spec }) =>
      release(job, image, spec, async () => ({ bundle, bytes, built })),
  };
}
