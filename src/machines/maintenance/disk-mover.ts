/**
 * Moves disks between this host and an Incus cluster. One guest is booted on the old disk and another on a new disk at
 * the destination, and rsync copies between the two. Only what differs from the image is sent, and the host never
 * parses a tenant's files.
 */
import { randomUUID } from 'node:crypto';
import { copyFile, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { GUEST_SSH_PORT } from '../../config/guest-ports.js';
import type { Limits } from '../../config/limits.js';
import { collectText } from '../../lib/async/streams.js';
import { BerthError } from '../../lib/errors.js';
import { exists, writeMarkerFile } from '../../lib/fs/files.js';
import { runTool } from '../../lib/process/child-process.js';
import type { Db } from '../../storage/db/schema.js';
import type { AllDisks } from '../disks/disks.js';
import { disksFor, needsMove, type PersistentDisk } from '../disks/persistent-disks.js';
import { mountVolume, type Volumes } from '../disks/volumes.js';
import type { MachineSpec, Runtime } from '../drivers/driver.js';
import type { Drivers } from '../drivers/drivers.js';
import { bootGuest, type Guest, HOST_KEY_FILE } from '../guest/guest.js';
import { limitTunnelConnections } from '../guest/tunnel-limit.js';
import { wasDiskCreated } from '../incus/disk-marker.js';
import { findLeftoverSpares, SPARE_MARKER } from '../lifecycle/warm-pool.js';

const RSYNC_PORT = GUEST_SSH_PORT + 5;
const SCRIPT = 'exec /.berth/bin/sh /.berth/scripts/mirror-disk';
/**
 * How long a copy may go without progress. The commands start through the shell of the guest's root user, whose profile
 * the tenant controls and could make block forever.
 */
const STALL_TIMEOUT_MS = 600_000;
/**
 * The names of two marker files in a disk's folder. PARTIAL_MARKER means that the disk is still being copied to.
 * COPIED_MARKER means that the copy finished, so both locations have the whole disk. A disk left by an interrupted move
 * is removed only if it has one of them.
 */
const [PARTIAL_MARKER, COPIED_MARKER] = ['half', 'twin'];
const COPY_MACHINE_SIZE = { cpus: 1, memoryMib: 512 };

interface Options {
  db: Db;
  drivers: Drivers;
  disks: AllDisks;
  volumes: Volumes;
  limits: Limits;
  /** The base image, for the temporary machines that mount a volume. */
  base: string;
  signal: AbortSignal;
}

async function rsyncBetween(from: Guest, to: Guest, folder: string, signal: AbortSignal): Promise<void> {
  const sender = await from.start({ command: `${SCRIPT} send ${folder}` });
  const senderStderr = collectText(sender.stderr, 1000);
  const stalled = new AbortController();
  const timer = setTimeout(() => stalled.abort(), STALL_TIMEOUT_MS).unref();
  await to.openTunnel(
    RSYNC_PORT,
    limitTunnelConnections(1, (connection) =>
      sender.stdout
        .on('data', () => timer.refresh())
        .pipe(connection)
        .pipe(sender.stdin),
    ),
  );
  const fetcher = await to.start({ command: `${SCRIPT} fetch ${folder} ${RSYNC_PORT}` });
  const fetcherStderr = collectText(fetcher.stderr, 1000);
  fetcher.stdout.resume();
  const status = await fetcher.wait(AbortSignal.any([signal, stalled.signal]));
  clearTimeout(timer);
  signal.throwIfAborted();
  if (status === 0) return;
  const outcome = stalled.signal.aborted ? 'made no progress' : `ended with status ${status}`;
  throw new BerthError({
    code: 'not_copied',
    message: `rsync ${outcome}. ${senderStderr()} ${fetcherStderr()}`.replace(/\s+/g, ' '),
  });
}

/**
 * Removes the disks of ephemeral machines and leftover spares. This must happen before a move, because a cluster will
 * not delete a volume that is still attached to an instance.
 */
export async function removeTemporaryDisks(db: Db, { machines }: AllDisks): Promise<void> {
  const rows = await db.selectFrom('machines').select(['id', 'app_id']).execute();
  const ephemeralIds = rows.filter(({ app_id }) => app_id).map(({ id }) => id);
  for (const id of [...ephemeralIds, ...(await findLeftoverSpares(machines, rows))]) await machines.remove(id);
}

/**
 * Returns a function that moves one disk, and resolves to whether it needed moving. The old disk is removed only after
 * the row points to the new one, so a move can be interrupted and run again.
 */
export function createDiskMover(options: Options): (disk: PersistentDisk, to: Runtime) => Promise<boolean> {
  const { db, drivers, disks, volumes, limits, base, signal } = options;

  async function withGuest(
    disk: PersistentDisk,
    runtime: Runtime,
    use: (guest: Guest) => Promise<void>,
  ): Promise<void> {
    const isVolume = disk.kind === 'volumes';
    const volumeHolder = { purpose: 'app', app_id: disk.id, volume_mib: isVolume ? disk.mib : 0, runtime } as const;
    const [id, folders] = [isVolume ? randomUUID() : disk.id, disks.machines.forRuntime(runtime)];
    const spec: MachineSpec = {
      ...{ id, hostname: disk.name, folder: await folders.create(id), ...COPY_MACHINE_SIZE, diskMib: disk.mib },
      ...{ image: disk.image ?? base, kit: disk.kit ?? base, volume: await volumes.prepareFor(volumeHolder) },
    };
    if (isVolume) await writeMarkerFile(spec.folder, SPARE_MARKER);
    try {
      const guest = await bootGuest({
        driver: drivers[runtime],
        spec,
        idle: true,
        timeoutSeconds: limits.bootTime,
        signal,
      });
      await mountVolume(guest, volumeHolder, signal)
        .then(() => use(guest))
        .finally(guest.stop);
    } finally {
      if (isVolume) await folders.remove(id);
    }
  }

  async function copy(disk: PersistentDisk, to: Runtime, [source, target]: [string, string]): Promise<void> {
    const folder = disk.kind === 'volumes' ? '/data/' : '/';
    await writeMarkerFile(target, PARTIAL_MARKER);
    await withGuest(disk, disk.runtime, (old) =>
      withGuest(disk, to, (fresh) => rsyncBetween(old, fresh, folder, signal)),
    );
    if (disk.kind === 'machines') await copyFile(join(source, HOST_KEY_FILE), join(target, HOST_KEY_FILE));
    await runTool('sync', ['--file-system', target]);
    for (const each of [source, target]) await writeMarkerFile(each, COPIED_MARKER);
    await rm(join(target, PARTIAL_MARKER));
  }

  return async (disk, to) => {
    const { kind, id } = disk;
    const { local, cluster } = disksFor(disk, disks);
    const [source, other] = disk.runtime === 'incus' ? [cluster, local] : [local, cluster];
    const isMarked = (folder: string, mark: string): Promise<boolean> => exists(join(folder, mark));
    const sourceExists = (await source.has(id)) && !(await isMarked(source.path(id), PARTIAL_MARKER));
    if (sourceExists && (await exists(other.path(id)))) {
      if (!(await isMarked(other.path(id), PARTIAL_MARKER)) && !(await isMarked(other.path(id), COPIED_MARKER)))
        throw new BerthError({
          code: 'exists',
          message: `It has a second disk, which is not left over from an earlier move: ${other.path(id)}`,
        });
      await other.remove(id);
    }
    if (!needsMove(disk, to)) return false;
    // A missing disk is an error, unless it is an unused volume that was never created. That can be proved only for a
    // cluster volume, whose marker is in shared storage. A local volume that is missing here may be on another host.
    const wasNeverCreated = source === cluster && !disk.used && !(await wasDiskCreated(source.path(id)));
    if (!sourceExists && !wasNeverCreated) {
      const unusedHint = disk.used ? '' : ` If it never had any data: mkdir -p -m 777 ${join(source.path(id), 'disk')}`;
      throw new BerthError({
        code: 'disk_lost',
        message: `Its disk cannot be found from here.${source === local ? unusedHint : ''}`,
      });
    }
    if (sourceExists) {
      await copy(disk, to, [source.path(id), await other.create(id)]).catch(async (error: unknown) => {
        await other.remove(id).catch(() => {});
        throw error;
      });
    }
    if (kind === 'volumes') await db.updateTable('apps').set({ volume_runtime: to }).where('id', '=', id).execute();
    else await db.updateTable(kind).set({ runtime: to }).where('id', '=', id).execute();
    await source.remove(id);
    await rm(join(other.path(id), COPIED_MARKER), { force: true });
    return true;
  };
}
