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
  // One that was not kept is powering off already.
  await withFileLock(join(folder, 'lock'), undefined, async () => {});
}

/** Resolves to how many were running. */
export async function stopHere(data: string): Promise<number> {
  return (await Promise.all((await liveFolders(data)).map(stop))).length;
}

export async function stopOnCluster(incus: Incus): Promise<number> {
  const ids = (await ifPresent(readdir(incus.folders.machines.root))) ?? [];
  return (await Promise.all(ids.map(incus.stop))).filter(Boolean).length;
}

/** Powers off what a server has left running, and the next one starts that again. What several servers share is left alone. */
export async function stopMachines(config: Config): Promise<void> {
  const lock = await lockDataFolder(config.data);
  if (!lock) throw serverIsRunning(config.data);
  const incus = openIncus(config, { images: createImageStore(config) });
  const [here, there] = await Promise.all([stopHere(config.data), config.place ? 0 : stopOnCluster(incus)]).finally(
    lock.release,
  );
  console.error(`Stopped ${count(here + there, 'machine')}.`);
}
