import { setMaxListeners } from 'node:events';
import type { Logger } from 'pino';
import type { Addresses } from '../config/addresses.js';
import type { Config } from '../config/config.js';
import type { Limits } from '../config/limits.js';
import { mainServerUnavailableError } from '../config/peer-config.js';
import { createDiskSpaceGuard } from '../lib/fs/disk-space.js';
import type { ChangeFeed } from '../storage/db/change-feed.js';
import type { Db } from '../storage/db/schema.js';
import type { Vault } from '../storage/db/vault.js';
import { openDisks } from './disks/disks.js';
import { createVolumes } from './disks/volumes.js';
import { createDrivers } from './drivers/drivers.js';
import { createMirrors } from './guest/package-mirrors.js';
import { createImageStore } from './images/image-store.js';
import { createImportedImages } from './images/imported-images.js';
import { openIncus } from './incus/incus.js';
import type { MachineHost, UserMachines, Workloads } from './interfaces.js';
import { createDetachedMachines } from './lifecycle/adopt-after-restart.js';
import { syncAgentInstructions } from './lifecycle/coding-agent.js';
import { createMachineCreator } from './lifecycle/create-machine.js';
import { createEphemeralMachines } from './lifecycle/ephemeral-machines.js';
import { createFleet, type Fleet } from './lifecycle/fleet.js';
import { createMachineLifecycle } from './lifecycle/lifecycle.js';
import { createProvisioner } from './lifecycle/provision.js';
import { createSnapshots } from './lifecycle/snapshots.js';
import { createWarmPool, findLeftoverSpares } from './lifecycle/warm-pool.js';
import { createMachineMaintenance } from './maintenance/maintenance.js';
import { createEnvironments, type Environments } from './records/environment.js';
import { createMachineRecords } from './records/machine-records.js';
import { createMachineSizes } from './records/machine-sizes.js';

/**
 * Everything that src/machines provides. Only the server's startup code holds the whole object, and it passes each
 * other module the parts that it needs.
 */
export interface MachineModule {
  machines: UserMachines;
  workloads: Workloads;
  machineHost: MachineHost;
  fleet: Fleet;
  environments: Environments;
  /**
   * Finds the machines and unfinished work that the previous server process left, then adopts or cleans them up in the
   * background. Only the main server calls this.
   */
  start(): Promise<void>;
  /**
   * Cancels operations that are waiting for the Incus cluster to come back, or for this server to regain its lease as
   * the main server. Call this first when the server stops.
   */
  beginShutdown(): void;
  close(): Promise<void>;
}

interface Options {
  db: Db;
  changes: ChangeFeed;
  /**
   * Reports whether this server still holds its lease as the main server. It turns false before another server can take
   * over the machines. Undefined if there is only one server.
   */
  holdsMainLease: (() => boolean) | undefined;
  vault: Vault;
  addresses: Addresses;
  limits: Limits;
  log: Logger;
}

/** Connects the parts of src/machines. No machine runs until `start` is called. */
export function createMachineModule(config: Config, options: Options): MachineModule {
  const { db, changes, holdsMainLease, vault, addresses, limits, log } = options;
  const { data, storage, machines: settings } = config;
  const { network, runtime } = settings;
  const closing = new AbortController();
  const { signal } = closing;
  setMaxListeners(0, signal);
  const shutdownStarted = new AbortController();
  let hasStarted = false;
  let adopting: Promise<unknown> | undefined;

  function checkRunsHere(): void {
    if (!hasStarted) throw mainServerUnavailableError();
  }

  /**
   * Throws unless this server may change machines. The main server's lease is checked only with an Incus cluster,
   * because no other server can control machines that run on this host.
   */
  function checkIsMainServer(): void {
    checkRunsHere();
    if (settings.incus && holdsMainLease?.() === false) throw mainServerUnavailableError();
  }

  const images = createImageStore(config);
  const importedImages = createImportedImages({ db, images, limits });
  const incus = openIncus(config, { images, checkIsMainServer, signal: shutdownStarted.signal });
  const drivers = createDrivers({ images, network, signal, log, incus: incus.driver });
  const clusterMembers = () => (runtime === 'incus' && incus.inspector?.last()?.members) || [];
  const sizes = createMachineSizes(() => clusterMembers().flatMap(({ has }) => has ?? []));
  const allDisks = openDisks(data, incus);
  const disks = allDisks.machines;
  const volumes = createVolumes(allDisks);
  const maintenance = createMachineMaintenance({ db, images, disks, volumes, incus, data, storage });

  const mirrors = createMirrors({ settings, log });
  const records = createMachineRecords({ db, changes, sizes, limits });
  const environments = createEnvironments({ vault, addresses, mirrors });
  const detached = createDetachedMachines({ drivers, disks, network, log });
  const fleet = createFleet({
    records,
    drivers,
    disks,
    volumes,
    detached,
    sizes,
    checkIsMainServer,
    limits,
    log,
    signal,
  });
  fleet.onStart(async (_, guest) => mirrors.openTunnels(guest));
  syncAgentInstructions({ fleet, records, changes, addresses });

  const lifecycle = createMachineLifecycle({ records, fleet, disks, environments, log, signal });
  const snapshots = createSnapshots({ db, disks, lifecycle });
  const size = settings.warmPoolSize;
  const warmPool = createWarmPool({ drivers, images, disks, sizes, runtime, size, limits, log, signal });
  const provision = createProvisioner({ fleet, warmPool, disks });
  const ephemeral = createEphemeralMachines({
    records,
    fleet,
    lifecycle,
    provision,
    disks,
    images,
    environments,
    settings,
    checkIsMainServer,
    log,
  });
  const diskSpace = createDiskSpaceGuard(data, limits.diskReserve);
  const create = createMachineCreator({
    records,
    lifecycle,
    provision,
    images,
    importedImages,
    environments,
    sizes,
    diskSpace,
    runtime,
  });
  const isolation: MachineHost['isolation'] = (machine) =>
    drivers[machine.runtime].isolation(machine.id).catch(() => machine.runtime);

  async function start(): Promise<void> {
    const [allMachines, unfinished] = await Promise.all([records.list(), snapshots.unfinished()]);
    const leftoverSpares = await findLeftoverSpares(disks, allMachines);
    const logCleanupError = (error: unknown): void =>
      log.error({ err: error }, 'could not tidy up after an earlier server');
    await Promise.all([images.sweep(), incus.inspector?.now()].map((job) => job?.catch(logCleanupError)));
    hasStarted = true;
    const cleanups = [...leftoverSpares.map(disks.remove), ...unfinished.map(snapshots.remove), incus.ready()];
    const userMachines = allMachines.filter((machine) => !machine.app_id);
    const ephemeralMachines = allMachines.filter((machine) => machine.app_id);
    adopting = Promise.all([
      ...cleanups.map((job) => job.catch(logCleanupError)),
      ephemeral.adoptAll(ephemeralMachines),
      lifecycle.reconcile(userMachines, signal).then(warmPool.refill),
    ]).then(() => incus.stopStrays(log));
  }

  async function close(): Promise<void> {
    shutdownStarted.abort();
    closing.abort();
    await Promise.all([images.close(), adopting, fleet.close(settings.detach)]);
    await warmPool.close();
  }

  return {
    machines: { records, create, lifecycle, snapshots, importedImages },
    workloads: { ephemeral, volumes, detached, detachOnStop: settings.detach },
    machineHost: { sizes, disks, incus, maintenance, isolation, checkRunsHere },
    fleet,
    environments,
    start,
    beginShutdown: () => shutdownStarted.abort(),
    close,
  };
}
