import { join } from 'node:path';
import { withFileLock } from '../../lib/fs/file-lock.js';
import type { Driver, DriverOptions, LocalDriver, Runtime } from './driver.js';
import { createFirecrackerDriver } from './firecracker.js';
import { createQemuDriver } from './qemu.js';
import { createSandboxDriver } from './sandbox.js';

/**
 * The driver for each runtime. All are always available, because a machine keeps the runtime that it was created with.
 */
export type Drivers = Record<Runtime, Driver>;

/**
 * Wraps a driver so that `start` first locks the machine's folder. A machine holds that lock while it runs, so a new
 * start waits if the machine is still shutting down after the previous server process was killed.
 */
function withFolderLock(driver: LocalDriver): Driver {
  return {
    ...driver,
    start: (spec, signal) =>
      withFileLock(join(spec.folder, 'lock'), signal, (lock) => driver.start(spec, lock.descriptor)),
  };
}

export function createDrivers(options: DriverOptions & { incus: Driver }): Drivers {
  return {
    qemu: withFolderLock(createQemuDriver(options)),
    sandbox: withFolderLock(createSandboxDriver(options)),
    firecracker: withFolderLock(createFirecrackerDriver(options)),
    incus: options.incus,
  };
}
