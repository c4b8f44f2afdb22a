// The interface of src/machines for the rest of the running server. Code outside src/machines imports only from the
// files directly in this folder, and never from a subfolder. The layer test enforces that.

export type { Disks } from './disks/disks.js';
export { mountVolume, type Volumes } from './disks/volumes.js';
export type { MachineSize, Runtime } from './drivers/driver.js';
export { followConsole } from './drivers/guest-console.js';
export type { Guest } from './guest/guest.js';
export type { GuestProcess, ProcessRequest } from './guest/ssh-connection.js';
export { limitTunnelConnections } from './guest/tunnel-limit.js';
export { BASE_IMAGE_NAME, type ImportedImage } from './images/imported-images.js';
export type { IncusClusterInfo } from './incus/cluster-info.js';
export type { MachineHost, UserMachines, Workloads } from './interfaces.js';
export { cloneRepository, REPOSITORY_PORT } from './lifecycle/clone-repository.js';
export { startAgent } from './lifecycle/coding-agent.js';
export type { CreateMachineRequest, DiskSource } from './lifecycle/create-machine.js';
export type { Fleet, MachineFailureReason, MachineState } from './lifecycle/fleet.js';
export type { Snapshot } from './lifecycle/snapshots.js';
export type { DiskReport } from './maintenance/maintenance.js';
export { checkNoPendingDiskMove } from './maintenance/move-guard.js';
export { type Environments, parseVariables } from './records/environment.js';
export type { Machine } from './records/machine-records.js';
export { type HostCapacity, sizeColumns } from './records/machine-sizes.js';
