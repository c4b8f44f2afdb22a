import { sql } from 'kysely';
import { BerthError } from '../../lib/errors.js';
import { formatMib } from '../../lib/text/units.js';
import type { Db } from '../../storage/db/schema.js';

const MIB = 2 ** 20;
/**
 * Each chunk of a resumable upload counts as at least this many bytes, because even an empty one takes a disk block and
 * a database row.
 */
const MIN_CHUNK_BYTES = 4096;

export interface StorageUsage {
  tier: string;
  allowedMib: number;
  usedBytes: number;
}

/**
 * Measures an account's storage: its git histories, the largest retained release of each app, and its resumable
 * uploads. Pass `release` to include a new release that is not stored yet.
 */
export async function getStorageUsage(
  db: Db,
  accountId: string,
  release?: { appId: string; bytes: number },
): Promise<StorageUsage> {
  const { rows } = await sql<StorageUsage>`
    select tiers.name as tier, storage_mib as "allowedMib", (
      (select coalesce(sum(repository_bytes + greatest(
        (select max(bytes) from releases where app_id = apps.id),
        case when id = ${release?.appId ?? null} then ${release?.bytes ?? 0}::bigint else 0 end)), 0)
      from apps where owner_id = accounts.id) +
      (select coalesce(sum(greatest(size, ${MIN_CHUNK_BYTES})), 0) from pieces where account_id = accounts.id)
    )::float8 as "usedBytes"
    from accounts join tiers on tiers.name = accounts.tier where accounts.id = ${accountId}`.execute(db);
  return rows[0] ?? { tier: '', allowedMib: 0, usedBytes: 0 };
}

/** Throws unless the account's tier has room for `more`, which is a number of bytes or a new release. */
export async function checkStorageQuota(
  db: Db,
  accountId: string,
  more: number | { appId: string; bytes: number },
): Promise<void> {
  const { tier, allowedMib, usedBytes } = await getStorageUsage(
    db,
    accountId,
    typeof more === 'number' ? undefined : more,
  );
  const total = usedBytes + (typeof more === 'number' ? more : 0);
  if (total <= allowedMib * MIB) return;
  throw new BerthError({
    code: 'quota',
    message: `That would take the account to ${formatMib(Math.ceil(total / MIB))} of storage, and its tier (${tier}) allows ${formatMib(allowedMib)}.`,
    fix: 'Remove a site, whose history goes with it, or ask an administrator for another tier.',
  });
}
