/*
 * Moves disks between this host and a cluster. Each is booted at both ends, and rsync in the two guests does the copying.
 * So only what differs from the image is sent, and the host never parses a tenant's files.
 */
import { randomUUID } from 'node:crypto';
import { copyFile } from 'node:fs/promises';
import { join } from 'node:path';
import { sql } from 'kysely';
import type { Db } from '../db/schema.js';
import { BerthError } from '../lib/errors.js';
import { markFolder, syncPath } from '../lib/files.js';
import type { Limits } from '../lib/limits.js';
import { runTool } from '../lib/process.js';
import { collect } from '../lib/streams.js';
import type { AllDisks } from './disks.js';
import { type MachineSpec, type Runtime, SSH_PORT } from './drivers/driver.js';
import type { Drivers } from './drivers/drivers.js';
import { bootGuest, type Guest, HOST_KEY } from './guest/guest.js';
import { atMost } from './guest/offers.js';
import { mountVolume } from './loans.js';
import { SPARE_MARK } from './spares.js';
import type { Volumes } from './volumes.js';

const PORT = SSH_PORT + 5;
const SCRIPT = 'exec /.berth/bin/sh /.berth/scripts/mirror-disk';
const SIZE = { cpus: 1, memoryMib: 512 };

/** A disk that lasts, and its row. */
export interface Lasting {
  table: 'machines' | 'snapshots' | 'apps';
  id: string;
  name: string;
  runtime: Runtime;
  mib: number;
  /** Null for a volume. */
  image: string | null;
  kit: string | null;
}

interface Options {
  db: Db;
  drivers: Drivers;
  disks: AllDisks;
  volumes: Volumes;
  limits: Limits;
  /** The base image, for the machines that carry a volume. */
  base: string;
  signal: AbortSignal;
}

export async function lastingDisks(db: Db): Promise<Lasting[]> {
  const { rows } = await sql<Lasting>`
    select 'machines' as table, id, name, runtime, disk_mib as mib, image, kit from machines
      where name is not null and wanted in ('running', 'stopped')
    union all select 'snapshots', id, name, runtime, disk_mib, image, kit from snapshots where ready
    union all select 'apps', id, name, volume_runtime, volume_mib, null, null from apps where volume_runtime is not null
    order by 1, 3`.execute(db);
  return rows;
}

/** Whether a disk is on this host while `runtime` is the cluster's, or the other way round. */
export const isElsewhere = (disk: Lasting, runtime: Runtime): boolean =>
  (disk.runtime === 'incus') !== (runtime === 'incus');

async function mirror(from: Guest, to: Guest, folder: string, signal: AbortSignal): Promise<void> {
  const sender = await from.start({ command: `${SCRIPT} send ${folder}` });
  sender.stderr.resume();
  await to.offer(
    PORT,
    atMost(1, (connection) => sender.stdout.pipe(connection).pipe(sender.stdin)),
  );
  const fetcher = await to.start({ command: `${SCRIPT} fetch ${folder} ${PORT}` });
  const said = collect(fetcher.stderr, 1000);
  fetcher.stdout.resume();
  const status = await fetcher.wait(signal);
  signal.throwIfAborted();
  if (status !== 0)
    throw new BerthError({ code: 'not_copied', message: `rsync ended with status ${status}: ${said().trim()}` });
}

/** The old disk goes only once the row names the new one. So this can be cut off, and run again. */
export function diskMover(options: Options): (disk: Lasting, to: Runtime) => Promise<void> {
  const { db, drivers, disks, volumes, limits, base, signal } = options;

  async function withGuest(disk: Lasting, runtime: Runtime, use: (guest: Guest) => Promise<void>): Promise<void> {
    const isVolume = disk.table === 'apps';
    const carrier = { purpose: 'app', app_id: disk.id, volume_mib: isVolume ? disk.mib : 0, runtime } as const;
    const [id, folders] = [isVolume ? randomUUID() : disk.id, disks.machines.of(runtime)];
    const spec: MachineSpec = {
      ...{ id, hostname: disk.name, folder: await folders.create(id), ...SIZE, diskMib: disk.mib },
      ...{ image: disk.image ?? base, kit: disk.kit ?? base, volume: await volumes.of(carrier) },
    };
    if (isVolume) await markFolder(spec.folder, SPARE_MARK);
    try {
      const guest = await bootGuest({
        driver: drivers[runtime],
        spec,
        idle: true,
        timeoutSeconds: limits.bootTime,
        signal,
      });
      await mountVolume(guest, carrier, signal)
        .then(() => use(guest))
        .finally(guest.stop);
    } finally {
      if (isVolume) await folders.remove(id);
    }
  }

  return async (disk, to) => {
    const { table, id, runtime: from } = disk;
    const shelf = table === 'apps' ? disks.volumes : disks.machines;
    const [source, target] = [shelf.of(from), shelf.of(to)];
    // An app may have been given a volume that it never came to use.
    if (table !== 'apps' || (await source.has(id))) {
      if (!(await source.has(id))) throw new BerthError({ code: 'disk_lost', message: 'Its disk is not here.' });
      await target.remove(id);
      const folder = table === 'apps' ? '/data/' : '/';
      await withGuest(disk, from, (old) => withGuest(disk, to, (fresh) => mirror(old, fresh, folder, signal)));
      if (table === 'machines') await copyFile(join(source.path(id), HOST_KEY), join(target.path(id), HOST_KEY));
      if (to !== 'incus') await runTool('sync', ['--file-system', target.path(id)]);
      else if (table === 'machines') await syncPath(join(target.path(id), HOST_KEY));
    }
    if (table === 'apps') await db.updateTable(table).set({ volume_runtime: to }).where('id', '=', id).execute();
    else await db.updateTable(table).set({ runtime: to }).where('id', '=', id).execute();
    await source.remove(id);
  };
}
