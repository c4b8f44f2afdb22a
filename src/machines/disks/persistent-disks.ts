import { sql } from 'kysely';
import type { Db } from '../../storage/db/schema.js';
import type { Runtime } from '../drivers/driver.js';
import type { AllDisks, Disks } from './disks.js';

/** A disk that holds user data, and is therefore backed up, exported and moved. */
export interface PersistentDisk {
  kind: 'machines' | 'snapshots' | 'volumes';
  /** The id of the machine or snapshot. For a volume, the id of its app. */
  id: string;
  name: string;
  runtime: Runtime;
  mib: number;
  /** The hash of the image underneath the disk. Null for a volume, which has no image. */
  image: string | null;
  /** The hash of the boot image. Null for a volume. */
  kit: string | null;
  /** False only for a volume that its app's live release does not mount. Such a volume may never have been created. */
  used: boolean;
}

/** Lists the persistent disks of one account, or of all accounts if `accountId` is omitted. */
export async function listPersistentDisks(db: Db, accountId?: string): Promise<PersistentDisk[]> {
  const { rows } = await sql<PersistentDisk>`select kind, id, name, runtime, mib, image, kit, used from (
      select 'machines' as kind, id, name, runtime, disk_mib as mib, image, kit, true as used, owner_id from machines
        where name is not null and wanted in ('running', 'stopped')
      union all select 'snapshots', id, name, runtime, disk_mib, image, kit, true, owner_id from snapshots where ready
      union all select 'volumes', id, name, volume_runtime, volume_mib, null, null,
        exists (select from releases where app_id = apps.id and number = live_release and (spec ->> 'volumeMib')::integer > 0),
        owner_id from apps where volume_mib > 0
    ) as everything where ${accountId ? sql`owner_id = ${accountId}` : sql`true`} order by kind, name`.execute(db);
  return rows;
}

/**
 * Whether a disk must move to be used by `runtime`: it is on this host and the runtime is the cluster, or the reverse.
 */
export const needsMove = (disk: PersistentDisk, runtime: Runtime): boolean =>
  (disk.runtime === 'incus') !== (runtime === 'incus');

/** Returns the store that holds a disk. Snapshots are stored with machines. */
export const disksFor = ({ kind }: PersistentDisk, all: AllDisks): Disks =>
  kind === 'volumes' ? all.volumes : all.machines;
