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

/** Resolves to how many were running, on this host or on its cluster. */
export async function stopAll(data: string, incus: Incus): Promise<number> {
  const folders = await liveFolders(data);
  await Promise.all(folders.map(stop));
  let stopped = folders.length;
  for (const id of (await ifPresent(readdir(incus.folders.machines.root))) ?? []) if (await incus.stop(id)) stopped++;
  return stopped;
}

/** Powers off what a server has left running. The next one starts them again. */
export async function stopMachines(config: Config): Promise<void> {
  const lock = await lockDataFolder(config.data);
  if (!lock) throw serverIsRunning(config.data);
  const incus = openIncus(config, { images: createImageStore(config) });
  console.error(`Stopped ${count(await stopAll(config.data, incus).finally(lock.release), 'machine')}.`);
}
