// The parts of src/machines, grouped into three interfaces that other modules take as dependencies. Those modules may
// also take `Fleet` and `Environments`.
import type { Runtime } from '../config/config.js';
import type { Disks } from './disks/disks.js';
import type { Volumes } from './disks/volumes.js';
import type { ImportedImages } from './images/imported-images.js';
import type { Incus } from './incus/incus.js';
import type { DetachedMachines } from './lifecycle/adopt-after-restart.js';
import type { CreateMachine } from './lifecycle/create-machine.js';
import type { EphemeralMachines } from './lifecycle/ephemeral-machines.js';
import type { MachineLifecycle } from './lifecycle/lifecycle.js';
import type { Snapshots } from './lifecycle/snapshots.js';
import type { MachineMaintenance } from './maintenance/maintenance.js';
import type { MachineRecords } from './records/machine-records.js';
import type { MachineSizes } from './records/machine-sizes.js';

/** The named machines that users create, with their snapshots and images. */
export interface UserMachines {
  records: MachineRecords;
  create: CreateMachine;
  lifecycle: MachineLifecycle;
  snapshots: Snapshots;
  importedImages: ImportedImages;
}

/** The nameless machines that builds and apps run in, and the volumes that outlive them. */
export interface Workloads {
  ephemeral: EphemeralMachines;
  volumes: Volumes;
  detached: DetachedMachines;
  /** Whether detached machines are left running when the server stops. */
  detachOnStop: boolean;
}

/** The host or cluster that machines run on: its capacity, its disks and how it isolates tenants. */
export interface MachineHost {
  sizes: MachineSizes;
  disks: Disks;
  incus: Incus;
  maintenance: MachineMaintenance;
  /** Describes how a machine, or a new one if `id` is omitted, is isolated from other tenants. Never rejects. */
  isolation(machine: { runtime: Runtime; id?: string }): Promise<string>;
  /** Throws unless this is the main server and it has started its machine module. No other server runs machines. */
  checkRunsHere(): void;
}
