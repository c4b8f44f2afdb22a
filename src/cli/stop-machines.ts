import { readdir } from 'node:fs/promises';
import { join } from 'node:path';
import type { Config } from '../lib/config.js';
import { lockDataFolder } from '../lib/data-folder.js';
import { withFileLock } from '../lib/file-lock.js';
import { ifPresent } from '../lib/files.js';
import { count } from '../lib/units.js';
import { findTethered } from '../machines/drivers/tether.js';
import { powerOff } from '../machines/guest/guest.js';
import { liveFolders } from '../machines/host/pipes.js';
import { createImageStore } from '../machines/images/store.js';
import { type Incus, openIncus } from '../machines/incus/incus.js';
import { serverIsRunning } from './database.js';

async function stop(folder: string): Promise<void> {
  const tether = await findTethered(folder);
  tether?.console.output.resume();
  if (tether) await powerOff(tether);
  // A machine that was not detached is already powering off, so just wait for its lock.
  await withFileLock(join(folder, 'lock'), undefined, async () => {});
}

/** Powers off the machines on this host, and resolves to how many were running. */
export async function stopHere(data: string): Promise<number> {
  return (await Promise.all((await liveFolders(data)).map(stop))).length;
}

export async function stopOnCluster(incus: Incus): Promise<number> {
  const ids = (await ifPresent(readdir(incus.folders.machines.root))) ?? [];
  return (await Promise.all(ids.map(incus.stop))).filter(Boolean).length;
}

/**
 * Runs `berth stop-machines`. Powers off the machines that a server left running; the next server starts them again.
 * Cluster machines that several servers share are left alone.
 */
export async function stopMachines(config: Config): Promise<void> {
  const lock = await lockDataFolder(config.data);
  if (!lock) throw serverIsRunning(config.data);
  const incus = openIncus(config, { images: createImageStore(config) });
  const [here, there] = await Promise.all([stopHere(config.data), config.place ? 0 : stopOnCluster(incus)]).finally(
    lock.release,
  );
  console.error(`Stopped ${count(here + there, 'machine')}.`);
}
