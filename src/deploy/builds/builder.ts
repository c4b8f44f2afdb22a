import { createHash } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Logger } from 'pino';
import type { Limits } from '../../config/limits.js';
import type { App } from '../../core/apps/apps.js';
import type { EnvVariables } from '../../core/apps/env-var-names.js';
import type { Meters } from '../../core/quotas/meters.js';
import { BerthError } from '../../lib/errors.js';
import { quoted } from '../../lib/text/strings.js';
import { formatBytes, formatDuration, formatMib } from '../../lib/text/units.js';
import type {
  Environments,
  Fleet,
  HostCapacity,
  Machine,
  MachineHost,
  MachineSize,
  Workloads,
} from '../../machines/index.js';
import { mountVolume } from '../../machines/index.js';
import { createBuildQueue } from './build-queue.js';
import { type BuildShell, createBuildShell, ScriptFailed } from './build-shell.js';
import { waitForDiskOverrun } from './disk-monitor.js';
import type { Transcript } from './transcript.js';

const MAX_CPUS = 4;
/**
 * How long to wait after a build before deleting its machine's files. The new release is starting at that moment, and
 * the deletion would slow it down.
 */
const CLEANUP_DELAY_MS = 2000;

export interface BuildStep {
  title: string;
  /** A bash script, which runs in /app. */
  script: string;
  /**
   * Lets the step be cached. `folder` is the folder that the step creates. As long as `key` stays the same, later
   * builds keep that folder and skip the step.
   */
  cache?: { folder: string; key: string };
}

/** The steps of a build, in order. */
export interface Recipe {
  steps: BuildStep[];
  /** Environment variables that the build tools need. The app's own variables override them. */
  variables: EnvVariables;
}

export interface BuildRequest {
  app: App;
  fingerprint: string;
  image: string;
  recipe: Recipe;
  variables: EnvVariables;
  source: AsyncIterable<Buffer>;
  /** If true, the build starts with an empty cache. */
  fresh: boolean;
  /** Called once the source has been copied into the machine. */
  onSourceLoaded(): void;
  transcript: Transcript;
  progress(line: string): void;
  signal: AbortSignal;
}

/** Runs builds, each in its own ephemeral machine, within the limits on time, disk and concurrency. */
export interface Builder {
  /**
   * Runs a build, then calls `collect` to fetch the result from the build machine. An app must not have two builds
   * running at the same time.
   */
  build<T>(request: BuildRequest, collect: (shell: BuildShell) => Promise<T>): Promise<T>;
  /**
   * Resolves once the machines of finished builds have been removed: those of one app, or of all apps if `appId` is
   * omitted.
   */
  idle(appId?: string): Promise<unknown>;
}

function buildSize({ buildMemory, buildDisk }: Limits, host: HostCapacity): MachineSize {
  const memoryMib = Math.max(256, Math.floor(Math.min(buildMemory / 2 ** 20, host.memoryMib / 3) / 64) * 64);
  const cpus = [MAX_CPUS, 2].find((count) => count <= host.cpus) ?? 1;
  return { cpus, memoryMib, diskMib: Math.max(128, Math.ceil(buildDisk / 2 ** 20)) };
}

/**
 * Returns the script that unpacks the source into /app. That folder is on the cache volume and still holds the previous
 * build, so the script first deletes everything except the steps' cached folders.
 */
function unpackScript({ steps }: Recipe): string {
  const exclusions = steps.flatMap(({ cache }) => (cache ? `! -name ${cache.folder}` : []));
  return `cd /app && find . -mindepth 1 -maxdepth 1 ${exclusions.join(' ')} -exec rm -rf {} + && tar -x --no-same-owner`;
}

/** Returns a step's script, wrapped so that it is skipped when its cached folder is up to date. */
function stepScript({ script, cache }: BuildStep, image: string): string {
  if (!cache) return script;
  // The stamp file records that the folder is up to date. It is kept inside the folder, so anything that replaces the
  // folder also invalidates the cache.
  const stamp = `${cache.folder}/.berth-${createHash('sha256').update([image, script, cache.key].join('\0')).digest('hex')}`;
  return `if [ -e ${stamp} ]; then echo 'Nothing has changed: using the cache.'; exit; fi
    rm -rf ${cache.folder}
    ${script}
    [ ! -d ${cache.folder} ] || : >${stamp}`;
}

export function createBuilder(options: {
  workloads: Workloads;
  machineHost: MachineHost;
  fleet: Fleet;
  environments: Environments;
  limits: Limits;
  meters: Meters;
  log: Logger;
}): Builder {
  const { workloads, machineHost, fleet, environments, limits, log } = options;
  const enqueue = createBuildQueue(options);
  const cleanups = new Map<string, { skipDelay: AbortController; done: Promise<void> }>();

  function diskLimitError(): BerthError {
    const message = `The build filled its ${formatBytes(limits.buildDisk)} of disk, which is the limit. Its cache has been emptied.`;
    return new BerthError({
      code: 'build_disk',
      message,
      fix: 'Deploy again, or ask the operator to raise BERTH_LIMIT_BUILD_DISK.',
    });
  }

  function timeLimitError(): BerthError {
    const message = `The build took more than ${formatDuration(limits.buildTime)}, which is the limit.`;
    return new BerthError({
      code: 'build_time',
      message,
      fix: 'Make sure that the build command exits, or ask the operator to raise BERTH_LIMIT_BUILD_TIME.',
    });
  }

  async function runSteps(
    shell: BuildShell,
    { memory_mib: memoryMib, disk_mib: diskMib }: Machine,
    request: BuildRequest,
  ): Promise<void> {
    const { recipe, transcript, image, progress } = request;
    await shell.feed(unpackScript(recipe), request.source);
    request.onSourceLoaded();
    for (const step of recipe.steps) {
      progress(`$ ${step.title}`);
      const status = await shell
        .run(`ulimit -f ${diskMib * 1024}\n${stepScript(step, image)}`, transcript.add)
        .finally(transcript.flush);
      if (status === 0) continue;
      const lastOutput = transcript.tail().join('\n');
      // Status 153 is SIGXFSZ, which means that a file exceeded the `ulimit` above. Status 137 is SIGKILL, which the
      // kernel sends when memory runs out.
      if (status === 153 || /ENOSPC|No space left on device|File size limit exceeded/i.test(lastOutput))
        throw diskLimitError();
      const maybeOutOfMemory = status === 137 || /heap out of memory|\bKilled\b|SIGKILL/.test(lastOutput);
      throw new BerthError({
        code: 'build_failed',
        message: `The build failed: ${quoted(step.title)} ended with status ${status}.`,
        details: maybeOutOfMemory ? [`It may have needed more than its ${formatMib(memoryMib)} of memory.`] : [],
        fix: 'Fix the error, and push again.',
      });
    }
  }

  /**
   * Stops and releases a build machine. If its cache is being kept, a microVM is shut down cleanly. Otherwise unflushed
   * writes would be lost, and the cache could mark an incomplete install as complete.
   */
  async function releaseMachine(
    { id, runtime }: Machine,
    appId: string,
    emptyCache: boolean,
    skipDelay: AbortSignal,
  ): Promise<void> {
    await fleet.powerOff(id, runtime === 'sandbox' || emptyCache);
    if (!emptyCache) await sleep(CLEANUP_DELAY_MS, undefined, { signal: skipDelay }).catch(() => {});
    await workloads.ephemeral.release(id);
    if (!emptyCache) return;
    await workloads.volumes.caches
      .remove(appId)
      .catch((error: unknown) => log.warn({ err: error, appId }, "could not empty a build's cache"));
  }

  function idle(appId?: string): Promise<unknown> {
    const pending = appId ? [cleanups.get(appId)] : [...cleanups.values()];
    for (const cleanup of pending) cleanup?.skipDelay.abort();
    return Promise.all(pending.map((cleanup) => cleanup?.done));
  }

  async function buildIn<T>(
    machine: Machine,
    request: BuildRequest,
    collect: (shell: BuildShell) => Promise<T>,
  ): Promise<T> {
    const limitController = new AbortController();
    const timer = setTimeout(() => limitController.abort(timeLimitError()), limits.buildTime * 1000);
    const signal = AbortSignal.any([request.signal, limitController.signal]);
    if (machine.runtime === 'sandbox')
      waitForDiskOverrun(
        { disks: machineHost.disks, volumes: workloads.volumes },
        machine,
        limitController.signal,
      ).then(
        () => limitController.abort(diskLimitError()),
        () => {},
      );
    try {
      const guest = await fleet.start(machine.id, signal);
      await mountVolume(guest, machine, signal);
      const shell = createBuildShell(
        guest,
        environments.withDefaults({ ...request.recipe.variables, ...request.variables }),
        signal,
      );
      await runSteps(shell, machine, request);
      return await collect(shell);
    } catch (error) {
      signal.throwIfAborted();
      if (!(error instanceof ScriptFailed)) throw error;
      if (/No space left|Disk quota exceeded/.test(error.message)) throw diskLimitError();
      const message = `The build's files could not be copied: ${error.message}`;
      throw new BerthError({
        code: 'build_failed',
        message,
        fix: 'To try with an empty cache',
        command: `deploy ${request.app.name} --fresh`,
      });
    } finally {
      clearTimeout(timer);
      limitController.abort();
    }
  }

  return {
    idle,
    async build(request, collect) {
      const { app, fingerprint, image, progress, signal } = request;
      const leaveQueue = await enqueue(app.owner_id, request);
      let machine: Machine | undefined;
      let emptyCache = false;
      try {
        await idle(app.id);
        if (request.fresh) await workloads.volumes.caches.remove(app.id);
        const [runtime, size] = [await workloads.ephemeral.runtime(), buildSize(limits, machineHost.sizes.maxSize())];
        progress(`Building in ${await machineHost.isolation({ runtime })}`);
        const owner = { accountId: app.owner_id, fingerprint };
        ({ machine } = await workloads.ephemeral.acquire({
          purpose: 'build',
          appId: app.id,
          owner,
          runtime,
          image,
          size,
          volumeMib: size.diskMib,
          signal,
        }));
        return await buildIn(machine, request, collect);
      } catch (error) {
        emptyCache = error instanceof BerthError && error.code === 'build_disk';
        throw error;
      } finally {
        leaveQueue();
        const skipDelay = new AbortController();
        const done =
          machine &&
          releaseMachine(machine, app.id, emptyCache, skipDelay.signal).finally(() => cleanups.delete(app.id));
        if (done) cleanups.set(app.id, { skipDelay, done });
      }
    },
  };
}
