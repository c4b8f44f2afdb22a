import { createReadStream } from 'node:fs';
import type { App } from '../apps/apps.js';
import type { Logs, LogWriter } from '../apps/logs.js';
import { lineCleaner } from '../apps/output.js';
import type { BlobStore } from '../blobs/store.js';
import type { ProcessSpec } from '../db/schema.js';
import type { Addresses } from '../lib/addresses.js';
import { BerthError } from '../lib/errors.js';
import type { Limits } from '../lib/limits.js';
import { hashOf } from '../lib/secrets.js';
import { deadline } from '../lib/signals.js';
import { collect } from '../lib/streams.js';
import { formatMib } from '../lib/units.js';
import type { Runtime } from '../machines/drivers/driver.js';
import type { Variables } from '../machines/environment.js';
import type { Guest } from '../machines/guest/guest.js';
import type { Machines } from '../machines/machines.js';
import type { Machine } from '../machines/records.js';
import { mountVolume } from '../machines/volumes.js';
import { type Run, startRun } from './run.js';

/** With -f, zstd passes an uncompressed tar through unchanged. */
const UNPACK = 'set -o pipefail; mkdir -p /app && zstd -dcfq | tar -x --no-same-owner -C /app';

/** Everything that is needed to run a release, apart from its files. */
export interface Launch {
  app: App;
  release: number;
  fingerprint: string;
  image: string;
  spec: ProcessSpec;
  variables: Variables;
  /** Set for an additional machine of a scaled app, which runs only `web`. */
  isCopy?: boolean;
}

/** A machine that runs one release. It keeps its files while powered off, so that waking is quick. */
export interface Instance {
  launch: Launch;
  machine: Machine;
  logs: LogWriter;
  /** The release's processes. Set from `open` until the instance closes or its machine exits. */
  run: Run | undefined;
  /** Unpacks the release's files into /app. Call this once, before anything else. */
  load(bundle: string, signal: AbortSignal): Promise<void>;
  /**
   * Powers the machine on if necessary, and mounts the volume, which no other instance may have open. It starts no
   * process.
   */
  open(signal: AbortSignal): Promise<Run>;
  /**
   * Detaches the machine, so that it survives a server restart. Call this after the release goes live. Never rejects.
   */
  keep(): Promise<void>;
  /** Leaves the processes running for the next server if the machine is detached. Resolves to whether it was. */
  release(): Promise<boolean>;
  /** Stops the processes, and then the machine. */
  close(): Promise<void>;
  /** Closes the instance and removes its machine. Never rejects. */
  remove(): Promise<void>;
}

export interface InstanceOptions {
  machines: Machines;
  blobs: BlobStore;
  logs: Logs;
  addresses: Addresses;
  limits: Limits;
}

/** Returns the machine runtime for a release. An existing volume ties the app to the runtime that created it. */
export function runtimeOf(app: App, spec: ProcessSpec, machines: Machines): Promise<Runtime> {
  return spec.volumeMib > 0 && app.volume_runtime ? Promise.resolve(app.volume_runtime) : machines.loans.runtime();
}

/** Returns the environment variables of an app's processes, and of the commands that its owner runs beside them. */
export function appVariables({ app, release, spec, variables }: Launch, addresses: Addresses): Variables {
  const fixed = { BERTH_NAME: app.name, BERTH_URL: addresses.url(app.name), BERTH_RELEASE: `${release}` };
  return { PORT: '8080', ...spec.variables, ...variables, ...fixed };
}

/** Unpacks the release bundle at `path` into the guest's /app. */
export async function unpackBundle(guest: Guest, path: string, signal: AbortSignal): Promise<void> {
  const process = await guest.start({ command: UNPACK });
  const said = collect(process.stderr, 1000);
  const source = createReadStream(path, { highWaterMark: 2 ** 18 });
  let unreadable: Error | undefined;
  source.on('error', (error) => {
    unreadable = error;
    process.close();
  });
  source.pipe(process.stdin);
  process.stdout.resume();
  const status = await process.wait(signal).finally(() => source.destroy());
  signal.throwIfAborted();
  if (unreadable) throw unreadable;
  if (status === 0) return;
  throw new BerthError({
    code: 'unpack_failed',
    message: `The app's files could not be put in its machine: ${said().trim().split('\n')[0]}`,
    fix: 'If its disk is too small, raise size.disk in berth.json.',
  });
}

function environmentOf({ machines, addresses }: InstanceOptions, launch: Launch): Variables {
  return machines.environments.completed(appVariables(launch, addresses));
}

/**
 * Returns the label that an instance is detached with. A machine is adopted only if its label matches, meaning that its
 * processes were started exactly as they would be now.
 */
export function labelOf(options: InstanceOptions, launch: Launch): string {
  return hashOf(JSON.stringify([launch.release, environmentOf(options, launch), launch.isCopy]));
}

/** Acquires an ephemeral machine for the release, and resolves once it is up. */
export async function borrowFor({ machines }: InstanceOptions, launch: Launch, signal: AbortSignal): Promise<Machine> {
  const { app, spec, image, fingerprint } = launch;
  const { machine } = await machines.loans.borrow({
    purpose: 'app',
    appId: app.id,
    owner: { accountId: app.owner_id, fingerprint },
    runtime: await runtimeOf(app, spec, machines),
    image,
    size: machines.sizes.resized(spec.size),
    volumeMib: spec.volumeMib && Math.max(spec.volumeMib, app.volume_mib),
    signal,
  });
  return machine;
}

/**
 * Creates an instance on `machine`. `onChange` is called when its processes change state or the machine exits. An
 * `adopted` machine already has its files and running processes.
 */
export function createInstance(
  options: InstanceOptions,
  launch: Launch,
  { machine, inherited, onChange }: { machine: Machine; inherited: boolean; onChange(): void },
): Instance {
  const { machines, blobs, addresses, limits } = options;
  const { app, spec } = launch;
  const first = machines.fleet.presence(machine.id)?.guest;
  const logs = options.logs.writer(app.id, launch.release, 'run');
  let removal: Promise<void> | undefined;

  function follow(run: Run): Run {
    void run.guest.ended.then(() => {
      if (instance.run !== run) return;
      logs.write('berth', `The machine exited unexpectedly. It has ${formatMib(machine.memory_mib)} of memory.`);
      instance.run = undefined;
      onChange();
    });
    return run;
  }

  async function stopProcesses(): Promise<void> {
    const { run } = instance;
    instance.run = undefined;
    await run?.stopAll();
  }

  async function remove(): Promise<void> {
    await (machine.volume_mib > 0 ? instance.close() : stopProcesses());
    await Promise.all([logs.flush(), machines.loans.giveBack(machine.id)]);
  }

  const instance: Instance = {
    launch,
    machine,
    logs,
    run: undefined,
    async load(bundle, signal) {
      const guest = first ?? (await machines.fleet.start(machine.id, signal));
      await unpackBundle(guest, blobs.path(bundle), deadline(limits.buildTime * 1000, signal));
    },
    async open(signal) {
      const guest = await machines.fleet.start(machine.id, signal);
      const running = inherited && guest === first;
      if (!running) await mountVolume(guest, machine, deadline(limits.bootTime * 1000, signal));
      const env = environmentOf(options, launch);
      const host = new URL(addresses.url(app.name)).host;
      const clean = lineCleaner(launch.variables);
      instance.run = follow(
        await startRun({ guest, inherited: running, spec, env, host, logs, clean, onChange, limits }),
      );
      return instance.run;
    },
    async keep() {
      if (instance.run) await machines.keeping.keep(machine, instance.run.guest, labelOf(options, launch));
    },
    async release() {
      if (!machines.fleet.presence(machine.id)?.guest?.release()) return false;
      instance.run = undefined;
      await logs.flush();
      return true;
    },
    async close() {
      await stopProcesses();
      await machines.fleet.powerOff(machine.id);
    },
    remove() {
      removal ??= remove();
      return removal;
    },
  };
  return instance;
}
