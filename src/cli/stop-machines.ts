import { readdir } from 'node:fs/promises';
import { join } from 'node:path';
import type { Config } from '../config/config.js';
import { withFileLock } from '../lib/fs/file-lock.js';
import { ifPresent } from '../lib/fs/files.js';
import { formatCount } from '../lib/text/units.js';
import {
  createImageStore,
  type Incus,
  openIncus,
  powerOffInstance,
  reopenHandle,
  runningMachineFolders,
} from '../machines/host-tools.js';
import { lockDataFolder } from '../storage/data-folder/data-folder.js';
import { serverRunningError } from './database.js';

async function stopMachine(folder: string): Promise<void> {
  const handle = await reopenHandle(folder);
  handle?.console.output.resume();
  if (handle) await powerOffInstance(handle);
  // Wait for the machine to exit, which releases its lock. Without a handle, the server did not leave the machine
  // running on purpose, so it is already powering off.
  await withFileLock(join(folder, 'lock'), undefined, async () => {});
}

/** Powers off the machines on this host, and resolves to how many were running. */
export async function stopLocalMachines(data: string): Promise<number> {
  return (await Promise.all((await runningMachineFolders(data)).map(stopMachine))).length;
}

export async function stopClusterMachines(incus: Incus): Promise<number> {
  const ids = (await ifPresent(readdir(incus.folders.machines.root))) ?? [];
  return (await Promise.all(ids.map(incus.stop))).filter(Boolean).length;
}

/**
 * Runs `berth stop-machines`. Powers off the machines that a stopped server left running. They boot again when the
 * server next starts. If this is one of several servers, the machines on their shared Incus cluster are left alone.
 */
export async function stopMachines(config: Config): Promise<void> {
  const lock = await lockDataFolder(config.data);
  if (!lock) throw serverRunningError(config.data);
  const incus = openIncus(config, { images: createImageStore(config) });
  const [local, onCluster] = await Promise.all([
    stopLocalMachines(config.data),
    config.peer ? 0 : stopClusterMachines(incus),
  ]).finally(lock.release);
  console.error(`Stopped ${formatCount(local + onCluster, 'machine')}.`);
}
