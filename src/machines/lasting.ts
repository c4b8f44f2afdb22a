import { sql } from 'kysely';
import type { Db } from '../db/schema.js';
import type { AllDisks, Disks } from './disks.js';
import type { Runtime } from './drivers/driver.js';

/** A disk that is somebody's data, and so is backed up, exported and moved. */
export interface Lasting {
  kind: 'machines' | 'snapshots' | 'volumes';
  /** For a volume, its app's. */
  id: string;
  name: string;
  runtime: Runtime;
  mib: number;
  /** Null for a volume. */
  image: string | null;
  kit: string | null;
  /** False for a volume that the live release does not mount, which may never have been made. */
  used: boolean;
}

/** One account's, or with none everybody's. */
export async function lastingDisks(db: Db, accountId?: string): Promise<Lasting[]> {
  const { rows } = await sql<Lasting>`select kind, id, name, runtime, mib, image, kit, used from (
      select 'machines' as kind, id, name, runtime, disk_mib as mib, image, kit, true as used, owner_id from machines
        where name is not null and wanted in ('running', 'stopped')
      union all select 'snapshots', id, name, runtime, disk_mib, image, kit, true, owner_id from snapshots where ready
      union all select 'volumes', id, name, volume_runtime, volume_mib, null, null,
        exists (select from releases where app_id = apps.id and number = live_release and (spec ->> 'volumeMib')::integer > 0),
        owner_id from apps where volume_mib > 0
    ) as everything where ${accountId ? sql`owner_id = ${accountId}` : sql`true`} order by kind, name`.execute(db);
  return rows;
}

/** Whether a disk is on this host while `runtime` is the cluster's, or the other way round. */
export const isElsewhere = (disk: Lasting, runtime: Runtime): boolean =>
  (disk.runtime === 'incus') !== (runtime === 'incus');

/** A snapshot's disk is kept as a machine's is. */
export const disksFor = ({ kind }: Lasting, all: AllDisks): Disks => (kind === 'volumes' ? all.volumes : all.machines);
