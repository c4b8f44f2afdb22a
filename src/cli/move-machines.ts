import type { Logger } from 'pino';
import { enrol } from '../cluster/members.js';
import { createClosers } from '../lib/closers.js';
import type { Config } from '../lib/config.js';
import { BerthError, errorMessage } from '../lib/errors.js';
import { printable } from '../lib/text.js';
import { count } from '../lib/units.js';
import { openDisks } from '../machines/disks.js';
import { createDrivers } from '../machines/drivers/drivers.js';
import { checkHost } from '../machines/host/requirements.js';
import { createImageStore } from '../machines/images/store.js';
import { openIncus } from '../machines/incus/incus.js';
import { isElsewhere, lastingDisks } from '../machines/lasting.js';
import { diskMover, removeCarriers } from '../machines/moving.js';
import { MOVE_LOCK } from '../machines/settled.js';
import { createVolumes } from '../machines/volumes.js';
import { reachDatabase } from './database.js';
import { stopHere, stopOnCluster } from './stop-machines.js';

const WHAT = { machines: 'the machine', snapshots: 'the snapshot', volumes: 'the volume of' };

const say = (line: string): void => console.error(printable(line));

/**
 * Runs `berth move-machines`. Moves each disk to where BERTH_RUNTIME puts new ones: from this host to a cluster, or
 * back.
 */
export async function moveMachines({ config, log }: { config: Config; log: Logger }): Promise<void> {
  const { runtime, network } = config.machines;
  const [closers, { signal }] = [createClosers(log), new AbortController()];
  try {
    const database = await reachDatabase(config, log, closers, 'alone');
    const [{ db }, session] = [database, await database.connect()];
    closers.add(() => session.end());
    await session.query('select pg_advisory_lock(hashtextextended($1, 0))', [MOVE_LOCK]);
    await enrol(db, undefined).catch((error: unknown) => {
      throw error instanceof BerthError
        ? new BerthError({ ...error, message: error.message, fix: 'Stop every server first.' })
        : error;
    });
    await checkHost(runtime);
    const images = createImageStore(config);
    const incus = openIncus(config, { images });
    const disks = openDisks(config.data, incus);
    await Promise.all([stopHere(config.data), stopOnCluster(incus)]);
    await removeCarriers(db, disks);
    const drivers = createDrivers({ images, network, signal, log, incus: incus.driver });
    const base = await images.base({ say, signal });
    const move = diskMover({ db, drivers, disks, volumes: createVolumes(disks), limits: config.limits, base, signal });

    let [moved, failed] = [0, 0];
    for (const disk of await lastingDisks(db)) {
      if (isElsewhere(disk, runtime)) say(`Moving ${WHAT[disk.kind]} ${disk.name}...`);
      try {
        if (await move(disk, runtime)) moved++;
      } catch (error) {
        failed++;
        say(`  ${disk.name} was not fully moved. ${errorMessage(error)}`);
      }
    }
    say(`Moved ${count(moved, 'disk')}.`);
    if (failed === 0) return;
    const fix = 'Fix the errors above, or remove what you no longer need, and run this again.';
    throw new BerthError({ code: 'not_copied', message: `${count(failed, 'disk')} could not be moved.`, fix });
  } finally {
    await closers.closeAll();
  }
}
