// The interface of src/machines for the rest of the running server. Other groups import from this file, from
// host-tools.ts or from machines.ts, and never from a subfolder. The layer test enforces that.

export { mountVolume } from './disks/volumes.js';
export type { MachineSize, Runtime } from './drivers/driver.js';
export { followConsole } from './drivers/guest-console.js';
export type { Guest } from './guest/guest.js';
export type { GuestProcess, ProcessRequest } from './guest/ssh-connection.js';
export { limitTunnelConnections } from './guest/tunnel-limit.js';
export { BASE_IMAGE_NAME, type ImportedImage } from './images/imported-images.js';
export type { IncusClusterInfo } from './incus/cluster-info.js';
export { cloneRepository, REPOSITORY_PORT } from './lifecycle/clone-repository.js';
export { startAgent } from './lifecycle/coding-agent.js';
export type { CreateMachineRequest, DiskSource } from './lifecycle/create-machine.js';
export type { MachineFailureReason, MachineState } from './lifecycle/fleet.js';
export type { Snapshot } from './lifecycle/snapshots.js';
export type { DiskReport } from './maintenance/maintenance.js';
export { checkNoPendingDiskMove } from './maintenance/move-guard.js';
export { parseVariables } from './records/environment.js';
export type { Machine } from './records/machine-records.js';
export { type HostCapacity, sizeColumns } from './records/machine-sizes.js';
