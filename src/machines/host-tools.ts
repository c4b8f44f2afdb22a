// The low-level interface of src/machines, for code that works directly on this host's disks, images and processes:
// setup, doctor, backup, export and moving disks. Everything else imports from index.ts.

export { type AllDisks, openDisks } from './disks/disks.js';
export { disksFor, listPersistentDisks, needsMove, type PersistentDisk } from './disks/persistent-disks.js';
export { createVolumes } from './disks/volumes.js';
export { createDrivers } from './drivers/drivers.js';
export { findFirecrackerPrograms } from './drivers/firecracker.js';
export { startNetworkedProcess } from './drivers/networked-process.js';
export { reopenHandle } from './drivers/process-handle.js';
export { isKvmUsable } from './drivers/qemu.js';
export { HOST_KEY_FILE, powerOffInstance } from './guest/guest.js';
export { canApplyCgroupLimits } from './host/cgroup.js';
export { copyDisk, createDiskFolders } from './host/disk-folders.js';
export { FILE_CAPABILITIES, jailCommand, removeSharedFolder } from './host/jail.js';
export { runningMachineFolders } from './host/named-pipes.js';
export { startNamespacedProcess } from './host/namespaced-process.js';
export { canOpenTun } from './host/network.js';
export { checkHostRequirements, missingPackages } from './host/requirements.js';
export { createImageStore, storedImagePath } from './images/image-store.js';
export { type Incus, openIncus } from './incus/incus.js';
export { createDiskMover, removeTemporaryDisks } from './maintenance/disk-mover.js';
export { MOVE_LOCK } from './maintenance/move-guard.js';
