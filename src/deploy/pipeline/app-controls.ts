import type { Addresses } from '../../config/addresses.js';
import type { Caller } from '../../core/accounts/caller.js';
import { type App, type Apps, appRemovedError } from '../../core/apps/apps.js';
import type { AppVariables } from '../../core/apps/env-vars.js';
import type { AppLogs } from '../../core/apps/logs.js';
import type { Previews } from '../../core/apps/previews.js';
import { overtakenError, type Releases } from '../../core/apps/releases.js';
import { BerthError } from '../../lib/errors.js';
import type { MachineHost, Workloads } from '../../machines/index.js';
import type { Builder } from '../builds/builder.js';
import type { OperationContext } from '../runner/process-group.js';
import type { ReleaseSwitch } from '../runner/release-switch.js';
import { checkScalable } from '../runner/replicas.js';
import type { RunnableRelease, RunnableReleases } from '../runner/runnable-releases.js';
import type { Runner } from '../runner/runner.js';
import type { ActiveDeploys } from './active-deploys.js';
import { type Deployer, type DeployResult, formatLiveMessage } from './deployer.js';

/** The operations on an app other than deploying: roll back, restart, start, stop, scale and remove. */
export interface AppControls {
  /** Switches to release `number`, or by default to the last successful release before the live one. */
  rollBack(app: App, number: number | undefined, context: OperationContext): Promise<DeployResult>;
  /** Starts the live release in a new machine, and switches traffic to that machine. */
  restart(app: App, context: OperationContext): Promise<void>;
  /**
   * Starts the app unless it is already running. A stopped app gets a new release if its environment variables have
   * changed.
   */
  start(app: App, context: OperationContext & { caller: Caller }): Promise<void>;
  stop(app: App): Promise<void>;
  /**
   * Sets the number of web replicas to `web`. If the app is running, this waits until they are all healthy. If one
   * fails to start, the previous number is restored.
   */
  scale(app: App, web: number, context: OperationContext): Promise<void>;
  /** Returns the live release. Throws if there is none, or if it has no processes. */
  requireRunnable(app: App): Promise<RunnableRelease>;
  /**
   * Removes the app with its previews, machines and volume. Resolves to the time until which its name stays reserved
   * for the owner, or to undefined if the name is freed at once.
   */
  remove(app: App): Promise<Date | undefined>;
}

interface Options {
  apps: Apps;
  previews: Previews;
  releases: Releases;
  appVariables: AppVariables;
  appLogs: AppLogs;
  runnableReleases: RunnableReleases;
  runner: Runner;
  builder: Builder;
  workloads: Workloads;
  machineHost: MachineHost;
  activeDeploys: ActiveDeploys;
  deployer: Deployer;
  addresses: Addresses;
}

export function createAppControls(options: Options): AppControls {
  const {
    apps,
    previews,
    releases,
    appVariables,
    appLogs,
    runnableReleases,
    runner,
    builder,
    workloads,
    machineHost,
    activeDeploys,
    addresses,
  } = options;

  async function switchTo(
    appId: string,
    target: RunnableRelease | undefined,
    { progress, signal }: OperationContext,
    steps: Pick<ReleaseSwitch, 'check' | 'commit'>,
  ): Promise<void> {
    const next = target && (await runner.stage(target.releaseSpec, signal));
    await next?.load(target?.bundle ?? '', signal).catch(async (error: unknown) => {
      await next.remove();
      throw error;
    });
    await runner.switchTo(appId, { next, ...steps, progress, signal });
  }

  async function writeLogLine(appId: string, release: number, source: string, line: string): Promise<void> {
    const writer = appLogs.writer(appId, release, 'run');
    writer.write(source, line);
    await writer.flush();
  }

  async function requireRunnable(app: App): Promise<RunnableRelease> {
    const live = runnableReleases.fromRelease(app, await releases.find(app.id, app.live_release));
    if (live) machineHost.checkRunsHere();
    if (live) return live;
    const message =
      app.live_release === null ? `${app.name} has no live release.` : `${app.name} is a site, and has no processes.`;
    throw new BerthError({ code: 'wrong_kind', message, fix: 'To see its status', command: `show ${app.name}` });
  }

  async function restart(app: App, context: OperationContext): Promise<void> {
    const live = await requireRunnable(app);
    async function check(): Promise<void> {
      if ((await apps.reload(app.id)).live_release !== live.releaseSpec.release) throw overtakenError();
    }
    await switchTo(app.id, live, context, {
      check,
      commit: () => releases.confirmLive(app.id, live.releaseSpec.release),
    });
    await writeLogLine(app.id, live.releaseSpec.release, 'berth', 'Started in a new machine');
  }

  /** Throws if the app has processes or a volume, and this server is not the one that runs machines. */
  async function checkManageableHere(app: App): Promise<void> {
    if (app.volume_mib > 0 || (await releases.find(app.id, app.live_release))?.bundle) machineHost.checkRunsHere();
  }

  async function remove(app: App): Promise<Date | undefined> {
    const all = [app, ...(await previews.list(app))];
    for (const each of all) await checkManageableHere(each);
    for (const { id } of all) await workloads.volumes.markForRemoval(id).catch(() => {});
    const heldUntil = await apps.remove(app);
    for (const { id } of all) {
      await activeDeploys.cancel(id, appRemovedError());
      await Promise.all([runner.evict(id), builder.idle(id)]);
      await workloads.volumes.remove(id);
    }
    return heldUntil;
  }

  return {
    requireRunnable,
    restart,
    remove,
    async rollBack(app, number, context) {
      const target = await releases.rollBackTarget(app, number);
      await checkManageableHere(app);
      void activeDeploys.cancel(app.id, overtakenError());
      await switchTo(app.id, runnableReleases.fromRelease(app, target), context, {
        commit: () => releases.rollBack(app, target.number),
      });
      const switched = { name: app.name, url: addresses.url(app.name), release: target.number, commit: target.commit };
      await writeLogLine(app.id, target.number, 'rollback', formatLiveMessage(switched));
      if ((target.built || target.bundle) && appVariables.changedSince(app, target))
        context.progress(
          `Release ${target.number} keeps its original environment variables. The next deploy uses the current ones.`,
        );
      return switched;
    },
    async start(app, context) {
      const live = await releases.find(app.id, app.live_release);
      if (app.stopped && live?.bundle && appVariables.changedSince(app, live))
        await options.deployer.deploy({ ...context, appId: app.id, sameCode: true });
      else if (app.stopped || !runner.appRuntime(app.id)?.live?.processGroup) await restart(app, context);
    },
    async scale(app, web, context) {
      checkScalable({ ...(await requireRunnable(app)).releaseSpec, app: { ...app, web } });
      await apps.scale(app, web);
      await runner.rescale(app.id, context).catch(async (error: unknown) => {
        await apps.scale(app, app.web);
        await runner.reconcile(app.id);
        throw error;
      });
    },
    async stop(app) {
      await requireRunnable(app);
      await apps.configure(app, { stopped: true });
      await runner.reconcile(app.id);
    },
  };
}
