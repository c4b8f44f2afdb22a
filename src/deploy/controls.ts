import type { Caller } from '../accounts/caller.js';
import { type App, type Apps, appRemoved } from '../apps/apps.js';
import type { Logs } from '../apps/logs.js';
import type { Previews } from '../apps/previews.js';
import { overtaken, type Releases } from '../apps/releases.js';
import type { AppVariables } from '../apps/variables.js';
import type { Builder } from '../builds/builder.js';
import type { Addresses } from '../lib/addresses.js';
import { BerthError } from '../lib/errors.js';
import type { Machines } from '../machines/machines.js';
import { checkScalable } from '../runner/copies.js';
import type { Launches, Runnable } from '../runner/launches.js';
import type { Asker } from '../runner/run.js';
import type { Runner } from '../runner/runner.js';
import type { Switch } from '../runner/switch.js';
import { type Deployed, type Deployer, liveLine } from './deployer.js';
import type { UnderWay } from './under-way.js';

/** The operations on an app other than deploying: roll back, restart, start, stop, scale and remove. */
export interface AppControls {
  /** Switches to release `number`, or by default to the last successful release before the live one. */
  rollBack(app: App, number: number | undefined, asker: Asker): Promise<Deployed>;
  /** Starts the live release in a new machine, and switches to that. */
  restart(app: App, asker: Asker): Promise<void>;
  /**
   * Starts the app unless it is already running. A stopped app gets a new release if its environment variables have
   * changed.
   */
  start(app: App, asker: Asker & { caller: Caller }): Promise<void>;
  stop(app: App): Promise<void>;
  /**
   * Resolves once a running app has that many healthy web replicas. If one fails to start, the previous number is
   * restored.
   */
  scale(app: App, web: number, asker: Asker): Promise<void>;
  /** Returns the live release. Throws if there is none, or if it has no processes. */
  runnable(app: App): Promise<Runnable>;
  /**
   * Removes the app with its previews, machines and volume. Resolves to the time until which its name is reserved, if
   * it is.
   */
  remove(app: App): Promise<Date | undefined>;
}

interface Options {
  apps: Apps;
  previews: Previews;
  releases: Releases;
  variables: AppVariables;
  logs: Logs;
  launches: Launches;
  runner: Runner;
  builder: Builder;
  machines: Machines;
  underWay: UnderWay;
  deployer: Deployer;
  addresses: Addresses;
}

export function createAppControls(options: Options): AppControls {
  const { apps, previews, releases, variables, logs, launches, runner, builder, machines, underWay, addresses } =
    options;

  async function switchTo(
    appId: string,
    target: Runnable | undefined,
    { say, signal }: Asker,
    steps: Pick<Switch, 'check' | 'commit'>,
  ): Promise<void> {
    const next = target && (await runner.stage(target.launch, signal));
    await next?.load(target?.bundle ?? '', signal).catch(async (error: unknown) => {
      await next.remove();
      throw error;
    });
    await runner.switchTo(appId, { next, ...steps, say, signal });
  }

  async function note(appId: string, release: number, source: string, line: string): Promise<void> {
    const writer = logs.writer(appId, release, 'run');
    writer.write(source, line);
    await writer.flush();
  }

  async function runnable(app: App): Promise<Runnable> {
    const live = launches.of(app, await releases.find(app.id, app.live_release));
    if (live) machines.checkHere();
    if (live) return live;
    const message =
      app.live_release === null ? `${app.name} has no live release.` : `${app.name} is a site, and has no processes.`;
    throw new BerthError({ code: 'wrong_kind', message, fix: 'To see its status', command: `show ${app.name}` });
  }

  async function restart(app: App, asker: Asker): Promise<void> {
    const live = await runnable(app);
    async function check(): Promise<void> {
      if ((await apps.reload(app.id)).live_release !== live.launch.release) throw overtaken();
    }
    await switchTo(app.id, live, asker, { check, commit: () => releases.confirmLive(app.id, live.launch.release) });
    await note(app.id, live.launch.release, 'berth', 'Started in a new machine');
  }

  /** Throws if the app has processes or a volume, and this server is not the one that runs machines. */
  async function checkWithinReach(app: App): Promise<void> {
    if (app.volume_mib > 0 || (await releases.find(app.id, app.live_release))?.bundle) machines.checkHere();
  }

  async function remove(app: App): Promise<Date | undefined> {
    const all = [app, ...(await previews.list(app))];
    for (const each of all) await checkWithinReach(each);
    for (const { id } of all) await machines.volumes.doom(id).catch(() => {});
    const heldUntil = await apps.remove(app);
    for (const { id } of all) {
      await underWay.end(id, appRemoved());
      await Promise.all([runner.forget(id), builder.idle(id)]);
      await machines.volumes.remove(id);
    }
    return heldUntil;
  }

  return {
    runnable,
    restart,
    remove,
    async rollBack(app, number, asker) {
      const target = await releases.rollBackTarget(app, number);
      await checkWithinReach(app);
      void underWay.end(app.id, overtaken());
      await switchTo(app.id, launches.of(app, target), asker, { commit: () => releases.rollBack(app, target.number) });
      const switched = { name: app.name, url: addresses.url(app.name), release: target.number, commit: target.commit };
      await note(app.id, target.number, 'rollback', liveLine(switched));
      if ((target.built || target.bundle) && variables.differ(app, target))
        asker.say(
          `Release ${target.number} keeps its original environment variables. The next deploy uses the current ones.`,
        );
      return switched;
    },
    async start(app, asker) {
      const live = await releases.find(app.id, app.live_release);
      if (app.stopped && live?.bundle && variables.differ(app, live))
        await options.deployer.deploy({ ...asker, appId: app.id, sameCode: true });
      else if (app.stopped || !runner.slot(app.id)?.live?.run) await restart(app, asker);
    },
    async scale(app, web, asker) {
      checkScalable({ ...(await runnable(app)).launch, app: { ...app, web } });
      await apps.scale(app, web);
      await runner.rescale(app.id, asker).catch(async (error: unknown) => {
        await apps.scale(app, app.web);
        await runner.settle(app.id);
        throw error;
      });
    },
    async stop(app) {
      await runnable(app);
      await apps.configure(app, { stopped: true });
      await runner.settle(app.id);
    },
  };
}
