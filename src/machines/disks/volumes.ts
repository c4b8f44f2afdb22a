import { join } from 'node:path';
import { collectText } from '../../lib/async/streams.js';
import { BerthError } from '../../lib/errors.js';
import { exists, writeMarkerFile } from '../../lib/fs/files.js';
import type { VolumeSpec } from '../drivers/driver.js';
import type { Guest } from '../guest/guest.js';
import type { Machine } from '../records/machine-records.js';
import type { AllDisks, Disks } from './disks.js';

/**
 * The name of the marker file that is written to a volume's folder when its app is being removed. Cleanup never deletes
 * a volume that lacks the marker, even if the database has no such app.
 */
const REMOVAL_MARKER = 'doomed';

/**
 * The disks that outlive an app's machines: its /data volume and its build cache. Each is in a folder named after the
 * app's id.
 */
export interface Volumes {
  data: Disks;
  caches: Disks;
  /** Returns the volume that a machine should have, if any, and creates its folder. */
  prepareFor(machine: Pick<Machine, 'purpose' | 'app_id' | 'volume_mib' | 'runtime'>): Promise<VolumeSpec | undefined>;
  /**
   * Marks an app's volume for removal. Call this before deleting the app's row, so that the removal can be finished
   * after a crash.
   */
  markForRemoval(appId: string): Promise<void>;
  /**
   * Returns the ids of apps whose disks may need deleting. `caches` lists every app that has a build cache, and `data`
   * lists those whose volume is marked for removal.
   */
  removable(): Promise<{ caches: string[]; data: string[] }>;
  /** Removes an app's volume and cache. Call this once its machines have stopped. */
  remove(appId: string): Promise<void>;
}

/** Returns the top-level folders of a machine's volume. Each appears in the guest as /NAME. */
function volumeMountPoints({ purpose }: Pick<Machine, 'purpose'>): string[] {
  return purpose === 'build' ? ['app', 'cache'] : ['data'];
}

/**
 * Mounts a machine's volume, if it has one, in its guest. The caller must ensure that no other machine has the volume
 * mounted. A sandbox needs nothing here, because its driver mounts the volume.
 */
export async function mountVolume(
  guest: Guest,
  machine: Pick<Machine, 'purpose' | 'runtime' | 'volume_mib'>,
  signal: AbortSignal,
): Promise<void> {
  if (machine.volume_mib === 0 || machine.runtime === 'sandbox') return;
  const mountPoints = volumeMountPoints(machine).join(' ');
  const process = await guest.start({ command: `exec /.berth/bin/sh /.berth/scripts/volume ${mountPoints}` });
  const stderrText = collectText(process.stderr, 1000);
  process.stdout.resume();
  if ((await process.wait(signal)) === 0) return;
  signal.throwIfAborted();
  throw new BerthError({
    code: 'bad_volume',
    message: `The ${machine.purpose === 'build' ? "build's cache" : 'volume'} could not be mounted: ${stderrText().trim()}`,
    fix: machine.purpose === 'build' ? 'Deploy again with --fresh.' : "Ask the server's operator to check its disk.",
  });
}

export function createVolumes({ volumes: data, caches }: AllDisks): Volumes {
  return {
    data,
    caches,
    async prepareFor({ purpose, app_id: appId, volume_mib: sizeMib, runtime }) {
      if (!appId || sizeMib === 0) return undefined;
      const kind = purpose === 'build' ? 'cache' : 'data';
      const folder = await (kind === 'cache' ? caches : data).forRuntime(runtime).create(appId);
      return { kind, appId, folder, sizeMib, mountPoints: volumeMountPoints({ purpose }) };
    },
    async markForRemoval(appId) {
      for (const { path } of [data.local, data.cluster]) await writeMarkerFile(path(appId), REMOVAL_MARKER);
    },
    async removable() {
      const volumes = await data.list();
      const marked = await Promise.all(volumes.map(({ path }) => exists(join(path, REMOVAL_MARKER))));
      const ids = (disks: { id: string }[]): string[] => disks.map(({ id }) => id);
      return { caches: ids(await caches.list()), data: ids(volumes.filter((_, index) => marked[index])) };
    },
    async remove(appId) {
      await Promise.all([data.remove(appId), caches.remove(appId)]);
    },
  };
}
