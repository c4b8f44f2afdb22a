import { setMaxListeners } from 'node:events';
import type { Logger } from 'pino';
import type { Addresses } from '../config/addresses.js';
import type { Config, Runtime } from '../config/config.js';
import type { Limits } from '../config/limits.js';
import { mainServerUnavailableError } from '../config/peer-config.js';
import { createTiers, type Tiers } from '../core/quotas/tiers.js';
import { createDiskSpaceGuard } from '../lib/fs/disk-space.js';
import type { ChangeFeed } from '../storage/db/change-feed.js';
import type { Db } from '../storage/db/schema.js';
import type { Vault } from '../storage/db/vault.js';
import { type Disks, openDisks } from './disks/disks.js';
import { createVolumes, type Volumes } from './disks/volumes.js';
import { createDrivers } from './drivers/drivers.js';
import { createMirrors } from './guest/package-mirrors.js';
import { createImageStore } from './images/image-store.js';
import { createImportedImages, type ImportedImages } from './images/imported-images.js';
import { type Incus, openIncus } from './incus/incus.js';
import { syncAgentInstructions } from './lifecycle/coding-agent.js';
import { type CreateMachine, createMachineCreator } from './lifecycle/create-machine.js';
import { createDetachedMachines, type DetachedMachines } from './lifecycle/detached-machines.js';
import { createEphemeralMachines, type EphemeralMachines } from './lifecycle/ephemeral-machines.js';
import { createFleet, type Fleet } from './lifecycle/fleet.js';
import { createMachineLifecycle, type MachineLifecycle } from './lifecycle/lifecycle.js';
import { createProvisioner } from './lifecycle/provision.js';
import { createSnapshots, type Snapshots } from './lifecycle/snapshots.js';
import { createWarmPool, findLeftoverSpares } from './lifecycle/warm-pool.js';
import { createMachineMaintenance, type MachineMaintenance } from './maintenance/maintenance.js';
import { createEnvironments, type Environments } from './records/environment.js';
import { createMachineRecords, type MachineRecords } from './records/machine-records.js';
import { createMachineSizes, type MachineSizes } from './records/machine-sizes.js';

/** Everything that commands and interfaces can do with machines. */
export interface Machines {
  records: MachineRecords;
  fleet: Fleet;
  lifecycle: MachineLifecycle;
  create: CreateMachine;
  snapshots: Snapshots;
  ownImages: ImportedImages;
  tiers: Tiers;
  maintenance: MachineMaintenance;
  ephemeral: EphemeralMachines;
  volumes: Volumes;
  disks: Disks;
  sizes: MachineSizes;
  incus: Incus;
  environments: Environments;
  detached: DetachedMachines;
  /** Describes how a machine, or a new one if `id` is omitted, is isolated from other tenants. Never rejects. */
  isolation(machine: { runtime: Runtime; id?: string }): Promise<string>;
  /** Throws unless `resume` has run, which happens only on the main server. */
  checkHere(): void;
  /** Whether detached machines are left running when the server stops. */
  detachOnStop: boolean;
  /**
   * Reads what an earlier server left behind, then adopts or cleans it up in the background. Only the main server calls
   * this.
   */
  resume(): Promise<void>;
  /** Aborts waits for an unreachable cluster or a lost lease. Call this first when the server stops. */
  hurry(): void;
  close(): Promise<void>;
}

interface Options {
  db: Db;
  changes: ChangeFeed;
  /** Set only when there are several servers. It returns false before another server could take over the machines. */
  leadsNow: (() => boolean) | undefined;
  vault: Vault;
  addresses: Addresses;
  limits: Limits;
  log: Logger;
}

export function createMachines(config: Config, dependencies: Options): Machines {
  const { data, storage, machines: settings } = config;
  const closing = new AbortController();
  const { signal } = closing;
  setMaxListeners(0, signal);
  const shutdownStarted = new AbortController();
  let hasResumed = false;
  function checkHere(): void {
    if (!hasResumed) throw mainServerUnavailableError();
  }
  /**
   * Throws unless this server may change machines. Only a cluster needs the lease, since no other server can control
   * machines on this host.
   */
  function checkIsMainServer(): void {
    checkHere();
    if (settings.incus && dependencies.leadsNow?.() === false) throw mainServerUnavailableError();
  }
  const images = createImageStore(config);
  const incus = openIncus(config, { images, checkIsMainServer, signal: shutdownStarted.signal });
  const drivers = createDrivers({
    images,
    network: settings.network,
    signal,
    log: dependencies.log,
    incus: incus.driver,
  });
  const members = () => (settings.runtime === 'incus' && incus.inspector?.last()?.members) || [];
  const sizes = createMachineSizes(() => members().flatMap(({ has }) => has ?? []));
  const allDisks = openDisks(data, incus);
  const basics = {
    ...{ ...dependencies, signal, checkIsMainServer, images, incus, drivers, sizes },
    disks: allDisks.machines,
    volumes: createVolumes(allDisks),
    mirrors: createMirrors({ settings, log: dependencies.log }),
    records: createMachineRecords({ ...dependencies, sizes }),
  };
  const detached = createDetachedMachines({ ...basics, network: settings.network });
  const running = { ...basics, fleet: createFleet({ ...basics, detached }), environments: createEnvironments(basics) };
  const parts = {
    ...running,
    lifecycle: createMachineLifecycle(running),
    ownImages: createImportedImages(basics),
    warmPool: createWarmPool({ ...basics, runtime: settings.runtime, size: settings.warmPoolSize }),
  };
  const { records, fleet, lifecycle, ownImages, warmPool, volumes, disks, environments } = parts;
  const provision = createProvisioner(parts);
  const ephemeral = createEphemeralMachines({ ...parts, provision, settings });
  fleet.onStart(async (_, guest) => parts.mirrors.openTunnels(guest));
  syncAgentInstructions(parts);
  const snapshots = createSnapshots(parts);
  let resuming: Promise<unknown> | undefined;

  return {
    ...{ records, fleet, lifecycle, ownImages, snapshots, ephemeral, volumes, disks, environments, detached },
    ...{ sizes, incus, checkHere },
    isolation: ({ runtime, id }) => drivers[runtime].isolation(id).catch(() => runtime),
    detachOnStop: settings.detach,
    create: createMachineCreator({
      ...parts,
      provision,
      room: createDiskSpaceGuard(data, dependencies.limits.diskReserve),
      runtime: settings.runtime,
    }),
    tiers: createTiers(dependencies),
    maintenance: createMachineMaintenance({ ...basics, data, storage }),
    async resume() {
      const [allMachines, unfinished] = await Promise.all([records.list(), snapshots.unfinished()]);
      const leftoverSpares = await findLeftoverSpares(disks, allMachines);
      const logCleanupError = (error: unknown): void =>
        dependencies.log.error({ err: error }, 'could not tidy up after an earlier server');
      await Promise.all([images.sweep(), incus.inspector?.now()].map((job) => job?.catch(logCleanupError)));
      hasResumed = true;
      const cleanups = [...leftoverSpares.map(disks.remove), ...unfinished.map(snapshots.remove), incus.ready()].map(
        (job) => job.catch(logCleanupError),
      );
      const [userMachines, ephemeralMachines] = [
        allMachines.filter((each) => !each.app_id),
        allMachines.filter((each) => each.app_id),
      ];
      resuming = Promise.all([
        ...cleanups,
        ephemeral.adoptAll(ephemeralMachines),
        lifecycle.reconcile(userMachines, signal).then(warmPool.refill),
      ]).then(() => incus.stopStrays(dependencies.log));
    },
    hurry: () => shutdownStarted.abort(),
    async close() {
      shutdownStarted.abort();
      closing.abort();
      await Promise.all([images.close(), resuming, fleet.close(settings.detach)]);
      await warmPool.close();
    },
  };
}
