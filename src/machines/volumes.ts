import { readdir } from 'node:fs/promises';
import { join } from 'node:path';
import { exists, ifPresent, markFolder } from '../lib/files.js';
import type { VolumeSpec } from './drivers/driver.js';
import { createFolders, type Folders } from './folders.js';
import type { Machine } from './records.js';

/** A file that says a volume's app is being removed. Without it, a volume stays whatever the database says. */
const DOOMED = 'doomed';

/** The disks that outlast an app's machines, each in a folder named by the app's id: its /data, and its builds' cache. */
export interface Volumes {
  data: Folders;
  caches: Folders;
  /** The one that a machine is to have, with its folder made. */
  of(machine: Machine): Promise<VolumeSpec | undefined>;
  /** Call it before an app's row goes, so that a crash leaves something to finish from. */
  doom(appId: string): Promise<void>;
  /** The ids of the apps that have a cache, or a doomed volume. */
  removable(): Promise<{ caches: string[]; data: string[] }>;
  /** Call it once the app's machines have ended. */
  remove(appId: string): Promise<void>;
}

/** The top folders of a machine's volume, each of which appears in the guest as /NAME. */
export function volumeParts({ purpose }: Pick<Machine, 'purpose'>): string[] {
  return purpose === 'build' ? ['app', 'cache'] : ['data'];
}

export function createVolumes({ data: root }: { data: string }): Volumes {
  const data = createFolders({ data: root, kind: 'volumes' });
  const caches = createFolders({ data: root, kind: 'build-caches' });
  const idsIn = async (folders: Folders): Promise<string[]> => (await ifPresent(readdir(folders.root))) ?? [];

  return {
    data,
    caches,
    async of({ purpose, app_id: appId, volume_mib: sizeMib }) {
      if (!appId || sizeMib === 0) return undefined;
      const folders = purpose === 'build' ? caches : data;
      const folder = (await exists(join(folders.path(appId), 'disk')))
        ? folders.path(appId)
        : await folders.create(appId);
      return { folder, sizeMib, parts: volumeParts({ purpose }) };
    },
    doom: (appId) => markFolder(data.path(appId), DOOMED),
    async removable() {
      const volumes = await idsIn(data);
      const marked = await Promise.all(volumes.map((id) => exists(join(data.path(id), DOOMED))));
      return { caches: await idsIn(caches), data: volumes.filter((_, index) => marked[index]) };
    },
    async remove(appId) {
      await Promise.all([data.remove(appId), caches.remove(appId)]);
    },
  };
}
