import { setMaxListeners } from 'node:events';
import type { Logger } from 'pino';
import type { Changes } from '../db/changes.js';
import type { Db } from '../db/schema.js';
import type { Vault } from '../db/vault.js';
import type { Addresses } from '../lib/addresses.js';
import type { Config, Runtime } from '../lib/config.js';
import { createDiskRoom } from '../lib/disk-room.js';
import type { Limits } from '../lib/limits.js';
import { needsMain } from '../lib/peer-config.js';
import { informAgents } from './agent.js';
import { type CreateMachine, machineMaker } from './create.js';
import { type Disks, openDisks } from './disks.js';
import { createDrivers } from './drivers/drivers.js';
import { createEnvironments, type Environments } from './environment.js';
import { createFleet, type Fleet } from './fleet.js';
import { createHousekeeping, type Housekeeping } from './housekeeping.js';
import { createOwnImages, type OwnImages } from './images/own-images.js';
import { createImageStore } from './images/store.js';
import { type Incus, openIncus } from './incus/incus.js';
import { createKeeping, type Keeping } from './keeping.js';
import { createLifecycle, type Lifecycle } from './lifecycle.js';
import { createLoans, type Loans } from './loans.js';
import { createMirrors } from './mirrors.js';
import { provisioner } from './provision.js';
import { createMachineRecords, type MachineRecords } from './records.js';
import { createSizes, type Sizes } from './sizes.js';
import { createSnapshots, type Snapshots } from './snapshots.js';
import { createSpares, leftSpares } from './spares.js';
import { createTiers, type Tiers } from './tiers.js';
import { createVolumes, type Volumes } from './volumes.js';

/** Everything that commands and interfaces can do with machines. */
export interface Machines {
  records: MachineRecords;
  fleet: Fleet;
  lifecycle: Lifecycle;
  create: CreateMachine;
  snapshots: Snapshots;
  ownImages: OwnImages;
  tiers: Tiers;
  housekeeping: Housekeeping;
  loans: Loans;
  volumes: Volumes;
  disks: Disks;
  sizes: Sizes;
  incus: Incus;
  environments: Environments;
  keeping: Keeping;
  /** Describes how a machine, or a new one if `id` is omitted, is isolated from other tenants. Never rejects. */
  isolation(machine: { runtime: Runtime; id?: string }): Promise<string>;
  /** Throws unless `resume` has run, which happens only on the main server. */
  checkHere(): void;
  /** Whether detached machines are left running when the server stops. */
  keepOnStop: boolean;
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
  changes: Changes;
  /** Set only when there are several servers. It returns false before another server could take over the machines. */
  leadsNow: (() => boolean) | undefined;
  vault: Vault;
  addresses: Addresses;
  limits: Limits;
  log: Logger;
}

export function createMachines(config: Config, below: Options): Machines {
  const { data, storage, machines: settings } = config;
  const closing = new AbortController();
  const { signal } = closing;
  setMaxListeners(0, signal);
  const hurrying = new AbortController();
  let isHere = false;
  function checkHere(): void {
    if (!isHere) throw needsMain();
  }
  /**
   * Throws unless this server may change machines. Only a cluster needs the lease, since no other server can control
   * machines on this host.
   */
  function checkInCharge(): void {
    checkHere();
    if (settings.incus && below.leadsNow?.() === false) throw needsMain();
  }
  const images = createImageStore(config);
  const incus = openIncus(config, { images, checkInCharge, signal: hurrying.signal });
  const drivers = createDrivers({ images, network: settings.network, signal, log: below.log, incus: incus.driver });
  const members = () => (settings.runtime === 'incus' && incus.surveyor?.last()?.members) || [];
  const sizes = createSizes(() => members().flatMap(({ has }) => has ?? []));
  const allDisks = openDisks(data, incus);
  const basics = {
    ...{ ...below, signal, checkInCharge, images, incus, drivers, sizes },
    disks: allDisks.machines,
    volumes: createVolumes(allDisks),
    mirrors: createMirrors({ settings, log: below.log }),
    records: createMachineRecords({ ...below, sizes }),
  };
  const keeping = createKeeping({ ...basics, network: settings.network });
  const running = { ...basics, fleet: createFleet({ ...basics, keeping }), environments: createEnvironments(basics) };
  const parts = {
    ...running,
    lifecycle: createLifecycle(running),
    ownImages: createOwnImages(basics),
    spares: createSpares({ ...basics, runtime: settings.runtime, size: settings.spares }),
  };
  const { records, fleet, lifecycle, ownImages, spares, volumes, disks, environments } = parts;
  const provision = provisioner(parts);
  const loans = createLoans({ ...parts, provision, settings });
  fleet.onStart(async (_, guest) => parts.mirrors.offer(guest));
  informAgents(parts);
  const snapshots = createSnapshots(parts);
  let resuming: Promise<unknown> | undefined;

  return {
    ...{ records, fleet, lifecycle, ownImages, snapshots, loans, volumes, disks, environments, keeping },
    ...{ sizes, incus, checkHere },
    isolation: ({ runtime, id }) => drivers[runtime].isolation(id).catch(() => runtime),
    keepOnStop: settings.keep,
    create: machineMaker({
      ...parts,
      provision,
      room: createDiskRoom(data, below.limits.diskReserve),
      runtime: settings.runtime,
    }),
    tiers: createTiers(below),
    housekeeping: createHousekeeping({ ...basics, data, storage }),
    async resume() {
      const [found, unfinished] = await Promise.all([records.list(), snapshots.unfinished()]);
      const left = await leftSpares(disks, found);
      const complain = (error: unknown): void =>
        below.log.error({ err: error }, 'could not tidy up after an earlier server');
      await Promise.all([images.sweep(), incus.surveyor?.now()].map((job) => job?.catch(complain)));
      isHere = true;
      const tidying = [...left.map(disks.remove), ...unfinished.map(snapshots.remove), incus.ready()].map((job) =>
        job.catch(complain),
      );
      const [own, borrowed] = [found.filter((each) => !each.app_id), found.filter((each) => each.app_id)];
      resuming = Promise.all([
        ...tidying,
        loans.inherit(borrowed),
        lifecycle.reconcile(own, signal).then(spares.refill),
      ]).then(() => incus.stopStrays(below.log));
    },
    hurry: () => hurrying.abort(),
    async close() {
      hurrying.abort();
      closing.abort();
      await Promise.all([images.close(), resuming, fleet.close(settings.keep)]);
      await spares.close();
    },
  };
}
