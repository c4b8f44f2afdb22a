import { join } from 'node:path';
import type { Config } from '../lib/config.js';
import { lockDataFolder } from '../lib/data-folder.js';
import { BerthError } from '../lib/errors.js';
import { withFileLock } from '../lib/file-lock.js';
import { count } from '../lib/units.js';
import { findTethered } from '../machines/drivers/tether.js';
import { powerOff } from '../machines/guest/guest.js';
import { liveFolders, readNote } from '../machines/guest/kept.js';

async function stop(folder: string): Promise<void> {
  const note = await readNote(folder);
  const tether = note && findTethered(folder, note.pids);
  tether?.console.output.resume();
  if (tether) await powerOff(folder, tether);
  // One that was not kept is powering off already.
  await withFileLock(join(folder, 'lock'), undefined, async () => {});
}

/** Powers off what a server has left running. The next one starts them again. */
export async function stopMachines({ data }: Config): Promise<void> {
  const lock = await lockDataFolder(data);
  if (!lock) {
    const message = `A server is running on ${data}, and its machines are in use.`;
    throw new BerthError({ code: 'in_use', message, fix: 'Stop the server first.' });
  }
  const folders = await liveFolders(data);
  await Promise.all(folders.map(stop)).finally(lock.release);
  console.error(`Stopped ${count(folders.length, 'machine')}.`);
}
