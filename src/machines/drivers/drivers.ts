import { join } from 'node:path';
import { withFileLock } from '../../lib/file-lock.js';
import type { Driver, DriverOptions, LocalDriver, Runtime } from './driver.js';
import { createFirecrackerDriver } from './firecracker.js';
import { createQemuDriver } from './qemu.js';
import { createSandboxDriver } from './sandbox.js';

/** A machine keeps the driver that it was made with, so all of them are always at hand. */
export type Drivers = Record<Runtime, Driver>;

/** The lock is the machine's for as long as it runs, so a start waits for one that a killed server left shutting down. */
function locking(driver: LocalDriver): Driver {
  return {
    ...driver,
    start: (spec, signal) =>
      withFileLock(join(spec.folder, 'lock'), signal, (lock) => driver.start(spec, lock.descriptor)),
  };
}

export function createDrivers(options: DriverOptions & { incus: Driver }): Drivers {
  return {
    qemu: locking(createQemuDriver(options)),
    sandbox: locking(createSandboxDriver(options)),
    firecracker: locking(createFirecrackerDriver(options)),
    incus: options.incus,
  };
}
