import { setMaxListeners } from 'node:events';
import type { Logger } from 'pino';
import type { Changes } from '../db/changes.js';
import type { Db } from '../db/schema.js';
import type { Vault } from '../db/vault.js';
import type { Addresses } from '../lib/addresses.js';
import type { Config } from '../lib/config.js';
import { createDiskRoom } from '../lib/disk-room.js';
import type { Limits } from '../lib/limits.js';
import { needsMain } from '../lib/peer-config.js';
import { informAgents } from './agent.js';
import { type CreateMachine, machineMaker } from './create.js';
import { createDrivers, type Drivers } from './drivers/drivers.js';
import { createEnvironments, type Environments } from './environment.js';
import { createFleet, type Fleet } from './fleet.js';
import { createFolders, type Folders } from './folders.js';
import { createHousekeeping, type Housekeeping } from './housekeeping.js';
import { createOwnImages, type OwnImages } from './images/own-images.js';
import { createImageStore } from './images/store.js';
import { createKeeping, type Keeping } from './keeping.js';
import { createLifecycle, type Lifecycle } from './lifecycle.js';
import { createLoans, type Loans } from './loans.js';
import { createMirrors } from './mirrors.js';
import { createMachineRecords, type MachineRecords } from './records.js';
import { createSnapshots, type Snapshots } from './snapshots.js';
import { createSpares } from './spares.js';
import { createTiers, type Tiers } from './tiers.js';
import { createVolumes, type Volumes } from './volumes.js';

/** What commands and doors can do with machines. */
export interface Machines {
  records: MachineRecords;
  fleet: Fleet;
  lifecycle: Lifecycle;
  create: CreateMachine;
  snapshots: Snapshots;
  ownImages: OwnImages;
  tiers: Tiers;
  housekeeping: Housekeeping;
  drivers: Drivers;
  loans: Loans;
  volumes: Volumes;
  folders: Folders;
  environments: Environments;
  keeping: Keeping;
  /** Throws on a server that is not the main one, and so has no machines. */
  checkHere(): void;
  /** Whether kept machines are left running when the server is stopped. */
  keepOnStop: boolean;
  /** Notes what an earlier server left, and then deals with it in the background. Call it before any door opens. */
  resume(): Promise<void>;
  close(): Promise<void>;
}

interface Options {
  db: Db;
  changes: Changes;
  isMain: boolean;
  vault: Vault;
  addresses: Addresses;
  limits: Limits;
  log: Logger;
}

export function createMachines({ data, cache, storage, machines: settings }: Config, below: Options): Machines {
  const closing = new AbortController();
  const { signal } = closing;
  setMaxListeners(0, signal);
  function checkHere(): void {
    if (!below.isMain) throw needsMain();
  }
  const images = createImageStore({ data, cache });
  const drivers = createDrivers({ images, network: settings.network, signal, log: below.log });
  const basics = {
    ...below,
    signal,
    checkHere,
    images,
    drivers,
    folders: createFolders({ data }),
    volumes: createVolumes({ data }),
    mirrors: createMirrors({ settings, log: below.log }),
    records: createMachineRecords(below),
  };
  const keeping = createKeeping({ ...basics, network: settings.network });
  const running = { ...basics, fleet: createFleet({ ...basics, keeping }), environments: createEnvironments(basics) };
  const parts = {
    ...running,
    lifecycle: createLifecycle(running),
    ownImages: createOwnImages(basics),
    spares: createSpares({ ...basics, driver: drivers[settings.runtime], size: settings.spares }),
  };
  const { records, fleet, lifecycle, ownImages, spares, volumes, folders, environments } = parts;
  const loans = createLoans({ ...parts, settings });
  fleet.onStart(async (_, guest) => parts.mirrors.offer(guest));
  informAgents(parts);
  const snapshots = createSnapshots(parts);
  let resuming: Promise<unknown> | undefined;

  return {
    ...{ records, fleet, lifecycle, ownImages, snapshots, drivers, loans, volumes, folders, environments, keeping },
    checkHere,
    keepOnStop: settings.keep,
    create: machineMaker({ ...parts, room: createDiskRoom(data, below.limits.diskReserve), runtime: settings.runtime }),
    tiers: createTiers(below),
    housekeeping: createHousekeeping({ ...basics, data, storage }),
    async resume() {
      const [found, unfinished] = await Promise.all([records.list(), snapshots.unfinished()]);
      const leftSpares = await spares.leftOver(new Set(found.map(({ id }) => id)));
      const complain = (error: unknown): void =>
        below.log.error({ err: error }, 'could not tidy up after an earlier server');
      await ownImages.sweep().catch(complain);
      const tidying = [...leftSpares.map(parts.folders.remove), ...unfinished.map(snapshots.remove)].map((job) =>
        job.catch(complain),
      );
      const [own, borrowed] = [found.filter((each) => !each.app_id), found.filter((each) => each.app_id)];
      resuming = Promise.all([
        ...tidying,
        loans.inherit(borrowed),
        lifecycle.reconcile(own, signal).then(spares.refill),
      ]);
    },
    async close() {
      closing.abort();
      await Promise.all([images.close(), resuming, fleet.close(settings.keep)]);
      await spares.close();
    },
  };
}
