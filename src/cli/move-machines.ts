import type { Logger } from 'pino';
import type { Config } from '../config/config.js';
import { createCleanupStack } from '../lib/async/cleanup-stack.js';
import { BerthError, errorMessage } from '../lib/errors.js';
import { printable } from '../lib/text/strings.js';
import { formatCount } from '../lib/text/units.js';
import {
  checkHostRequirements,
  createDiskMover,
  createDrivers,
  createImageStore,
  createVolumes,
  listPersistentDisks,
  MOVE_LOCK,
  needsMove,
  openDisks,
  openIncus,
  removeTemporaryDisks,
} from '../machines/host-tools.js';
import { registerServer } from '../storage/peers/server-registry.js';
import { connectToServerDatabase } from './database.js';
import { stopClusterMachines, stopLocalMachines } from './stop-machines.js';

const DISK_LABELS = { machines: 'the machine', snapshots: 'the snapshot', volumes: 'the volume of' };

const progress = (line: string): void => console.error(printable(line));

/**
 * Runs `berth move-machines`. Moves each disk to where BERTH_RUNTIME puts new ones: from this host to a cluster, or
 * back.
 */
export async function moveMachines({ config, log }: { config: Config; log: Logger }): Promise<void> {
  const { runtime, network } = config.machines;
  const [cleanup, { signal }] = [createCleanupStack(log), new AbortController()];
  try {
    const database = await connectToServerDatabase(config, log, cleanup, 'alone');
    const [{ db }, session] = [database, await database.connect()];
    cleanup.add(() => session.end());
    await session.query('select pg_advisory_lock(hashtextextended($1, 0))', [MOVE_LOCK]);
    await registerServer(db, undefined).catch((error: unknown) => {
      throw error instanceof BerthError
        ? new BerthError({ ...error, message: error.message, fix: 'Stop every server first.' })
        : error;
    });
    await checkHostRequirements(runtime);
    const images = createImageStore(config);
    const incus = openIncus(config, { images });
    const disks = openDisks(config.data, incus);
    await Promise.all([stopLocalMachines(config.data), stopClusterMachines(incus)]);
    await removeTemporaryDisks(db, disks);
    const drivers = createDrivers({ images, network, signal, log, incus: incus.driver });
    const base = await images.base({ progress, signal });
    const move = createDiskMover({
      db,
      drivers,
      disks,
      volumes: createVolumes(disks),
      limits: config.limits,
      base,
      signal,
    });

    let [moved, failed] = [0, 0];
    for (const disk of await listPersistentDisks(db)) {
      if (needsMove(disk, runtime)) progress(`Moving ${DISK_LABELS[disk.kind]} ${disk.name}...`);
      try {
        if (await move(disk, runtime)) moved++;
      } catch (error) {
        failed++;
        progress(`  ${disk.name} was not fully moved. ${errorMessage(error)}`);
      }
    }
    progress(`Moved ${formatCount(moved, 'disk')}.`);
    if (failed === 0) return;
    const fix = 'Fix the errors above, or remove what you no longer need, and run this again.';
    throw new BerthError({ code: 'not_copied', message: `${formatCount(failed, 'disk')} could not be moved.`, fix });
  } finally {
    await cleanup.closeAll();
  }
}
