import type { Driver, DriverOptions, Runtime } from './driver.js';
import { createFirecrackerDriver } from './firecracker.js';
import { createQemuDriver } from './qemu.js';
import { createSandboxDriver } from './sandbox.js';

/** A machine keeps the driver that it was made with, so all of them are always at hand. */
export type Drivers = Record<Runtime, Driver>;

export function createDrivers(options: DriverOptions): Drivers {
  return {
    qemu: createQemuDriver(options),
    sandbox: createSandboxDriver(options),
    firecracker: createFirecrackerDriver(options),
  };
}
