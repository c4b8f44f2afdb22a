import { createHash } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Logger } from 'pino';
import type { App } from '../apps/apps.js';
import { BerthError } from '../lib/errors.js';
import type { Limits } from '../lib/limits.js';
import type { Meters } from '../lib/meters.js';
import { quoted } from '../lib/text.js';
import { formatBytes, formatDuration, formatMib } from '../lib/units.js';
import type { Size } from '../machines/drivers/driver.js';
import type { Variables } from '../machines/environment.js';
import type { Machines } from '../machines/machines.js';
import type { Machine } from '../machines/records.js';
import type { Host } from '../machines/sizes.js';
import { mountVolume } from '../machines/volumes.js';
import { diskOutgrown } from './disk-watch.js';
import { createBuildQueue } from './queue.js';
import { ScriptFailed, type Shell, shellIn } from './shell.js';
import type { Transcript } from './transcript.js';

const MOST_CPUS = 4;
/**
 * How long to wait before deleting a build machine's files. Deleting them sooner would slow the start of the new
 * release.
 */
const TIDY_DELAY_MS = 2000;

export interface Step {
  title: string;
  /** A bash script, which runs in /app. */
  script: string;
  /**
   * The folder that the step creates. It is cached in place, and the step is skipped, for as long as `key` stays the
   * same.
   */
  keeps?: { folder: string; key: string };
}

/** The steps of a build, in order. */
export interface Recipe {
  steps: Step[];
  /** Environment variables that the build tools need. The app's own variables override them. */
  variables: Variables;
}

export interface BuildRequest {
  app: App;
  fingerprint: string;
  image: string;
  recipe: Recipe;
  variables: Variables;
  source: AsyncIterable<Buffer>;
  /** Start with an empty cache. */
  fresh: boolean;
  /** Called once the source has been copied into the machine. */
  onLoaded(): void;
  transcript: Transcript;
  say(line: string): void;
  signal: AbortSignal;
}

/** Runs builds, each in its own ephemeral machine, within the limits on time, disk and concurrency. */
export interface Builder {
  /**
   * Runs a build, then calls `collect` to fetch the result from the build machine. An app must not have two builds
   * running at the same time.
   */
  build<T>(request: BuildRequest, collect: (shell: Shell) => Promise<T>): Promise<T>;
  /**
   * Resolves once the machines of finished builds have been removed: those of one app, or of all apps if `appId` is
   * omitted.
   */
  idle(appId?: string): Promise<unknown>;
}

function buildSize({ buildMemory, buildDisk }: Limits, host: Host): Size {
  const memoryMib = Math.max(256, Math.floor(Math.min(buildMemory / 2 ** 20, host.memoryMib / 3) / 64) * 64);
  const cpus = [MOST_CPUS, 2].find((most) => most <= host.cpus) ?? 1;
  return { cpus, memoryMib, diskMib: Math.max(128, Math.ceil(buildDisk / 2 ** 20)) };
}

/**
 * Returns the script that unpacks the source into /app. That folder is on the cache volume, so the script first clears
 * everything except the steps' cached folders.
 */
function unpackScript({ steps }: Recipe): string {
  const kept = steps.flatMap(({ keeps }) => (keeps ? `! -name ${keeps.folder}` : []));
  return `cd /app && find . -mindepth 1 -maxdepth 1 ${kept.join(' ')} -exec rm -rf {} + && tar -x --no-same-owner`;
}

/** Returns a step's script, wrapped so that it is skipped when its cached folder is up to date. */
function stepScript({ script, keeps }: Step, image: string): string {
  if (!keeps) return script;
  // The stamp file is inside the cached folder, so replacing the folder also invalidates the cache.
  const stamp = `${keeps.folder}/.berth-${createHash('sha256').update([image, script, keeps.key].join('\0')).digest('hex')}`;
  return `if [ -e ${stamp} ]; then echo 'Nothing has changed: using the cache.'; exit; fi
    rm -rf ${keeps.folder}
    ${script}
    [ ! -d ${keeps.folder} ] || : >${stamp}`;
}

export function createBuilder(options: { machines: Machines; limits: Limits; meters: Meters; log: Logger }): Builder {
  const { machines, limits, log } = options;
  const takeTurn = createBuildQueue(options);
  const leaving = new Map<string, { hurry: AbortController; done: Promise<void> }>();

  function outOfDisk(): BerthError {
    const message = `The build filled its ${formatBytes(limits.buildDisk)} of disk, which is the limit. Its cache has been emptied.`;
    return new BerthError({
      code: 'build_disk',
      message,
      fix: 'Deploy again, or ask the operator to raise BERTH_LIMIT_BUILD_DISK.',
    });
  }

  function tooSlow(): BerthError {
    const message = `The build took more than ${formatDuration(limits.buildTime)}, which is the limit.`;
    return new BerthError({
      code: 'build_time',
      message,
      fix: 'Make sure that the build command exits, or ask the operator to raise BERTH_LIMIT_BUILD_TIME.',
    });
  }

  async function runSteps(
    shell: Shell,
    { memory_mib: memoryMib, disk_mib: diskMib }: Machine,
    request: BuildRequest,
  ): Promise<void> {
    const { recipe, transcript, image, say } = request;
    await shell.feed(unpackScript(recipe), request.source);
    request.onLoaded();
    for (const step of recipe.steps) {
      say(`$ ${step.title}`);
      const status = await shell
        .run(`ulimit -f ${diskMib * 1024}\n${stepScript(step, image)}`, transcript.add)
        .finally(transcript.flush);
      if (status === 0) continue;
      const said = transcript.tail().join('\n');
      if (status === 153 || /ENOSPC|No space left on device|File size limit exceeded/i.test(said)) throw outOfDisk();
      const starved = status === 137 || /heap out of memory|\bKilled\b|SIGKILL/.test(said);
      throw new BerthError({
        code: 'build_failed',
        message: `The build failed: ${quoted(step.title)} ended with status ${status}.`,
        details: starved ? [`It may have needed more than its ${formatMib(memoryMib)} of memory.`] : [],
        fix: 'Fix the error, and push again.',
      });
    }
  }

  /**
   * Stops and releases a build machine. A microVM is shut down cleanly, or its cache could record an incomplete install
   * as complete.
   */
  async function dismiss(
    { id, runtime }: Machine,
    appId: string,
    emptyCache: boolean,
    hurry: AbortSignal,
  ): Promise<void> {
    await machines.fleet.powerOff(id, runtime === 'sandbox' || emptyCache);
    if (!emptyCache) await sleep(TIDY_DELAY_MS, undefined, { signal: hurry }).catch(() => {});
    await machines.loans.giveBack(id);
    if (!emptyCache) return;
    await machines.volumes.caches
      .remove(appId)
      .catch((error: unknown) => log.warn({ err: error, appId }, "could not empty a build's cache"));
  }

  function idle(appId?: string): Promise<unknown> {
    const all = appId ? [leaving.get(appId)] : [...leaving.values()];
    for (const each of all) each?.hurry.abort();
    return Promise.all(all.map((each) => each?.done));
  }

  async function buildIn<T>(
    machine: Machine,
    request: BuildRequest,
    collect: (shell: Shell) => Promise<T>,
  ): Promise<T> {
    const limit = new AbortController();
    const timer = setTimeout(() => limit.abort(tooSlow()), limits.buildTime * 1000);
    const signal = AbortSignal.any([request.signal, limit.signal]);
    if (machine.runtime === 'sandbox')
      diskOutgrown(machines, machine, limit.signal).then(
        () => limit.abort(outOfDisk()),
        () => {},
      );
    try {
      const guest = await machines.fleet.start(machine.id, signal);
      await mountVolume(guest, machine, signal);
      const shell = shellIn(
        guest,
        machines.environments.completed({ ...request.recipe.variables, ...request.variables }),
        signal,
      );
      await runSteps(shell, machine, request);
      return await collect(shell);
    } catch (error) {
      signal.throwIfAborted();
      if (!(error instanceof ScriptFailed)) throw error;
      if (/No space left|Disk quota exceeded/.test(error.message)) throw outOfDisk();
      const message = `The build's files could not be copied: ${error.message}`;
      throw new BerthError({
        code: 'build_failed',
        message,
        fix: 'To try with an empty cache',
        command: `deploy ${request.app.name} --fresh`,
      });
    } finally {
      clearTimeout(timer);
      limit.abort();
    }
  }

  return {
    idle,
    async build(request, collect) {
      const { app, fingerprint, image, say, signal } = request;
      const endTurn = await takeTurn(app.owner_id, request);
      let machine: Machine | undefined;
      let emptyCache = false;
      try {
        await idle(app.id);
        if (request.fresh) await machines.volumes.caches.remove(app.id);
        const [runtime, size] = [await machines.loans.runtime(), buildSize(limits, machines.sizes.most())];
        say(`Building in ${await machines.isolation({ runtime })}`);
        const owner = { accountId: app.owner_id, fingerprint };
        ({ machine } = await machines.loans.borrow({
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
        endTurn();
        const hurry = new AbortController();
        const done =
          machine && dismiss(machine, app.id, emptyCache, hurry.signal).finally(() => leaving.delete(app.id));
        if (done) leaving.set(app.id, { hurry, done });
      }
    },
  };
}
