import { createReadStream } from 'node:fs';
import type { Addresses } from '../../config/addresses.js';
import type { Limits } from '../../config/limits.js';
import type { App } from '../../core/apps/apps.js';
import type { EnvVariables } from '../../core/apps/env-var-names.js';
import type { AppLogs, LogWriter } from '../../core/apps/logs.js';
import { createLineSanitizer } from '../../core/apps/redact-output.js';
import { timeoutSignal } from '../../lib/async/abort-signals.js';
import { collectText } from '../../lib/async/streams.js';
import { BerthError } from '../../lib/errors.js';
import { sha256Hex } from '../../lib/secrets.js';
import { formatMib } from '../../lib/text/units.js';
import type { Environments, Fleet, Guest, Machine, MachineHost, Runtime, Workloads } from '../../machines/index.js';
import { mountVolume } from '../../machines/index.js';
import type { BlobStore } from '../../storage/blobs/blob-store.js';
import type { ProcessSpec } from '../../storage/db/schema.js';
import { type ProcessGroup, startProcessGroup } from './process-group.js';

/**
 * The script that unpacks a release from stdin into /app. The tar may or may not be compressed: with -f, zstd passes
 * uncompressed input through unchanged.
 */
const UNPACK_SCRIPT = 'set -o pipefail; mkdir -p /app && zstd -dcfq | tar -x --no-same-owner -C /app';

/** Everything that is needed to run a release, apart from its files. */
export interface ReleaseSpec {
  app: App;
  release: number;
  fingerprint: string;
  image: string;
  spec: ProcessSpec;
  variables: EnvVariables;
  /** True for an additional machine of a scaled app. Such a machine runs only the `web` process. */
  isReplica?: boolean;
}

/**
 * A machine that runs one release of an app. It keeps its files while powered off, so that a sleeping app wakes
 * quickly.
 */
export interface AppInstance {
  releaseSpec: ReleaseSpec;
  machine: Machine;
  logs: LogWriter;
  /** The release's processes. Set from `open` until the instance closes or its machine exits. */
  processGroup: ProcessGroup | undefined;
  /** Unpacks the release's files into /app. Call this once, before anything else. */
  load(bundle: string, signal: AbortSignal): Promise<void>;
  /**
   * Powers the machine on if necessary, and mounts the app's volume. No other instance may be using that volume. The
   * app's processes are not started yet: use the returned group to start them.
   */
  open(signal: AbortSignal): Promise<ProcessGroup>;
  /**
   * Detaches the machine, so that it survives a server restart. Call this after the release goes live. Never rejects.
   */
  detach(): Promise<void>;
  /**
   * Call this when the server shuts down. If the machine is detached, its processes are left running for the next
   * server process, and this resolves to true.
   */
  handOver(): Promise<boolean>;
  /** Stops the processes, and then the machine. */
  close(): Promise<void>;
  /** Closes the instance and removes its machine. Never rejects. */
  remove(): Promise<void>;
}

export interface AppInstanceOptions {
  workloads: Workloads;
  machineHost: MachineHost;
  fleet: Fleet;
  environments: Environments;
  blobs: BlobStore;
  appLogs: AppLogs;
  addresses: Addresses;
  limits: Limits;
}

/**
 * Returns the runtime, such as QEMU or the sandbox, that a release must run in. If the release uses an existing volume,
 * it must be the runtime that created the volume.
 */
export function machineRuntimeFor(app: App, spec: ProcessSpec, workloads: Workloads): Promise<Runtime> {
  return spec.volumeMib > 0 && app.volume_runtime ? Promise.resolve(app.volume_runtime) : workloads.ephemeral.runtime();
}

/** Returns the environment variables of an app's processes, and of the commands that its owner runs beside them. */
export function appVariables({ app, release, spec, variables }: ReleaseSpec, addresses: Addresses): EnvVariables {
  const fixed = { BERTH_NAME: app.name, BERTH_URL: addresses.url(app.name), BERTH_RELEASE: `${release}` };
  return { PORT: '8080', ...spec.variables, ...variables, ...fixed };
}

/** Unpacks the release bundle at `path` into the guest's /app. */
export async function unpackBundle(guest: Guest, path: string, signal: AbortSignal): Promise<void> {
  const process = await guest.start({ command: UNPACK_SCRIPT });
  const stderrText = collectText(process.stderr, 1000);
  const source = createReadStream(path, { highWaterMark: 2 ** 18 });
  let readError: Error | undefined;
  source.on('error', (error) => {
    readError = error;
    process.close();
  });
  source.pipe(process.stdin);
  process.stdout.resume();
  const status = await process.wait(signal).finally(() => source.destroy());
  signal.throwIfAborted();
  if (readError) throw readError;
  if (status === 0) return;
  throw new BerthError({
    code: 'unpack_failed',
    message: `The app's files could not be put in its machine: ${stderrText().trim().split('\n')[0]}`,
    fix: 'If its disk is too small, raise size.disk in berth.json.',
  });
}

function environmentOf({ environments, addresses }: AppInstanceOptions, releaseSpec: ReleaseSpec): EnvVariables {
  return environments.withDefaults(appVariables(releaseSpec, addresses));
}

/**
 * Returns a hash of the release number and environment, which is recorded when a machine is detached. After a server
 * restart, the machine is adopted only if the hash still matches, meaning that its processes were started exactly as
 * they would be now.
 */
export function adoptionLabel(options: AppInstanceOptions, releaseSpec: ReleaseSpec): string {
  return sha256Hex(JSON.stringify([releaseSpec.release, environmentOf(options, releaseSpec), releaseSpec.isReplica]));
}

/** Acquires an ephemeral machine for the release, and resolves once it is up. */
export async function acquireMachineFor(
  { workloads, machineHost }: AppInstanceOptions,
  releaseSpec: ReleaseSpec,
  signal: AbortSignal,
): Promise<Machine> {
  const { app, spec, image, fingerprint } = releaseSpec;
  const { machine } = await workloads.ephemeral.acquire({
    purpose: 'app',
    appId: app.id,
    owner: { accountId: app.owner_id, fingerprint },
    runtime: await machineRuntimeFor(app, spec, workloads),
    image,
    size: machineHost.sizes.resolve(spec.size),
    volumeMib: spec.volumeMib && Math.max(spec.volumeMib, app.volume_mib),
    signal,
  });
  return machine;
}

/**
 * Creates an instance on `machine`. `onChange` is called when its processes change state or the machine exits.
 * `adopted` means that the previous server process left the machine running, so it already has its files and processes.
 */
export function createAppInstance(
  options: AppInstanceOptions,
  releaseSpec: ReleaseSpec,
  { machine, adopted, onChange }: { machine: Machine; adopted: boolean; onChange(): void },
): AppInstance {
  const { workloads, fleet, blobs, addresses, limits } = options;
  const { app, spec } = releaseSpec;
  const initialGuest = fleet.status(machine.id)?.guest;
  const logs = options.appLogs.writer(app.id, releaseSpec.release, 'run');
  let removal: Promise<void> | undefined;

  function watchForExit(processGroup: ProcessGroup): ProcessGroup {
    void processGroup.guest.ended.then(() => {
      if (instance.processGroup !== processGroup) return;
      logs.write('berth', `The machine exited unexpectedly. It has ${formatMib(machine.memory_mib)} of memory.`);
      instance.processGroup = undefined;
      onChange();
    });
    return processGroup;
  }

  async function stopProcesses(): Promise<void> {
    const { processGroup } = instance;
    instance.processGroup = undefined;
    await processGroup?.stopAll();
  }

  async function remove(): Promise<void> {
    await (machine.volume_mib > 0 ? instance.close() : stopProcesses());
    await Promise.all([logs.flush(), workloads.ephemeral.release(machine.id)]);
  }

  const instance: AppInstance = {
    releaseSpec,
    machine,
    logs,
    processGroup: undefined,
    async load(bundle, signal) {
      const guest = initialGuest ?? (await fleet.start(machine.id, signal));
      await unpackBundle(guest, blobs.path(bundle), timeoutSignal(limits.buildTime * 1000, signal));
    },
    async open(signal) {
      const guest = await fleet.start(machine.id, signal);
      const running = adopted && guest === initialGuest;
      if (!running) await mountVolume(guest, machine, timeoutSignal(limits.bootTime * 1000, signal));
      const env = environmentOf(options, releaseSpec);
      const host = new URL(addresses.url(app.name)).host;
      const sanitize = createLineSanitizer(releaseSpec.variables);
      instance.processGroup = watchForExit(
        await startProcessGroup({ guest, adopted: running, spec, env, host, logs, sanitize, onChange, limits }),
      );
      return instance.processGroup;
    },
    async detach() {
      if (instance.processGroup)
        await workloads.detached.detach(machine, instance.processGroup.guest, adoptionLabel(options, releaseSpec));
    },
    async handOver() {
      if (!fleet.status(machine.id)?.guest?.handOver()) return false;
      instance.processGroup = undefined;
      await logs.flush();
      return true;
    },
    async close() {
      await stopProcesses();
      await fleet.powerOff(machine.id);
    },
    remove() {
      removal ??= remove();
      return removal;
    },
  };
  return instance;
}
