import { sql } from 'kysely';
import type { Db } from '../db/schema.js';
import type { Config } from '../lib/config.js';
import { BerthError } from '../lib/errors.js';
import { count } from '../lib/units.js';
import { isElsewhere, lastingDisks } from './lasting.js';

/** Held for as long as disks are being moved. */
export const MOVE_LOCK = 'moving disks';

/** Throws if a server must not start yet. Call it once the server is enrolled, so that a move sees it or is seen. */
export async function checkDisksAreSettled({ place }: Config, db: Db): Promise<void> {
  const { rows } = await sql<{ free: boolean }>`
    select pg_try_advisory_xact_lock_shared(hashtextextended(${MOVE_LOCK}, 0)) as free`.execute(db);
  if (!rows[0]?.free) {
    const fix = "Wait for 'berth move-machines' to end.";
    throw new BerthError({ code: 'in_use', message: 'Disks are being moved.', fix });
  }
  // A standby would find such a disk missing, and an app would go on with an empty volume.
  const local = place?.mayStandBy ? (await lastingDisks(db)).filter((disk) => isElsewhere(disk, 'incus')) : [];
  if (local.length === 0) return;
  throw new BerthError({
    code: 'not_moved',
    message: `${count(local.length, 'disk')} of machines, snapshots or apps must be moved to the cluster first.`,
    fix: 'On the server that has them, run: berth move-machines',
  });
}
