import { sql } from 'kysely';
import type { Config } from '../../config/config.js';
import { BerthError } from '../../lib/errors.js';
import { formatCount } from '../../lib/text/units.js';
import type { Db } from '../../storage/db/schema.js';
import { listPersistentDisks, needsMove } from '../disks/persistent-disks.js';

/** The advisory lock that is held while disks are being moved. */
export const MOVE_LOCK = 'moving disks';

/**
 * Throws if the server must not start, because disks are being moved or still have to be. Call this after the server
 * has registered itself in the database. Then, if a move starts at the same time, either this check sees the move or
 * the move sees the server.
 */
export async function checkNoPendingDiskMove({ peer }: Config, db: Db): Promise<void> {
  const { rows } = await sql<{ free: boolean }>`
    select pg_try_advisory_xact_lock_shared(hashtextextended(${MOVE_LOCK}, 0)) as free`.execute(db);
  if (!rows[0]?.free) {
    const fix = "Wait for 'berth move-machines' to end.";
    throw new BerthError({ code: 'in_use', message: 'Disks are being moved.', fix });
  }
  // If a standby may take over, every disk must be on the cluster. The standby could not reach a disk on this host, and
  // would start the app with an empty volume.
  const local = peer?.mayStandBy ? (await listPersistentDisks(db)).filter((disk) => needsMove(disk, 'incus')) : [];
  if (local.length === 0) return;
  throw new BerthError({
    code: 'not_moved',
    message: `${formatCount(local.length, 'disk')} of machines, snapshots or apps must be moved to the cluster first.`,
    fix: 'On the server that has them, run: berth move-machines',
  });
}
