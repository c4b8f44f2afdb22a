/**
 * The two transactions that begin and end an account's deletion. Between them, the caller removes the resources that
 * have files on disk, such as sites and machines.
 */
import { sql } from 'kysely';
import { lockAccountRow } from '../../core/accounts/account-lock.js';
import type { AdminKeys } from '../../core/accounts/admin-keys.js';
import { recordFormerKeys } from '../../core/accounts/former-keys.js';
import { BerthError } from '../../lib/errors.js';
import type { Db } from '../../storage/db/schema.js';

/**
 * The tables from which an account's rows are deleted as soon as it closes. Rows that belong to an app, a machine or a
 * key are not listed, because they are deleted along with it.
 */
const TABLES_CLEARED_ON_CLOSE = [
  'tokens',
  'sessions',
  'join_codes',
  'members',
  'webhooks',
  'provider_keys',
  'stored_upstream',
] as const;

export interface DeletionRequest {
  accountId: string;
  /**
   * The fingerprint of the key that asked for the deletion, if the account is deleting itself. That key is deleted
   * last, so that its connection stays open to receive the result.
   */
  requestingKey?: string;
}

/**
 * Throws if the account is the only administrator. The check passes whenever BERTH_ADMIN_KEYS lists a key, since that
 * key can always sign up again as an administrator.
 */
export async function checkNotLastAdmin(
  db: Db,
  accountId: string,
  adminKeys: Pick<AdminKeys, 'fingerprints'>,
): Promise<void> {
  const admins = db.selectFrom('accounts').select('id').where('admin', '=', true).where('locked_at', 'is', null);
  const [first, second] = await admins.limit(2).execute();
  if (first?.id !== accountId || second || adminKeys.fingerprints().size > 0) return;
  throw new BerthError({
    code: 'last_admin',
    message: "That is the server's only administrator. Nothing was changed.",
    fix: 'Make another first',
    command: 'admin invite --admin',
  });
}

/**
 * Closes the account, which is the first step of deleting it. Once the transaction commits, nobody can act as the
 * account or give it anything. This cannot be undone.
 */
export async function closeAccount(
  trx: Db,
  { accountId, requestingKey }: DeletionRequest,
  adminKeys: Pick<AdminKeys, 'fingerprints'>,
): Promise<void> {
  // Without this lock, two administrators who delete themselves at the same time would each see the other remaining.
  await sql`select pg_advisory_xact_lock(hashtextextended('administrators', 0))`.execute(trx);
  await lockAccountRow(trx, accountId);
  await checkNotLastAdmin(trx, accountId, adminKeys);
  const account = trx.selectFrom('accounts').select('locked_at').where('id', '=', accountId);
  if (requestingKey && (await account.executeTakeFirstOrThrow()).locked_at) {
    const fix = 'Ask an administrator of this server to unlock it, or to delete it.';
    throw new BerthError({ code: 'locked', message: 'The account is locked.', fix });
  }
  // Settling an LLM call locks the balance row and then the account row. Use the same order here to avoid a deadlock.
  await trx.selectFrom('balances').select('version').where('account_id', '=', accountId).forNoKeyUpdate().execute();
  await trx
    .updateTable('accounts')
    .set({ handle: `(deleted ${accountId})`, admin: false, deleted_at: new Date() })
    .where('id', '=', accountId)
    .execute();

  await recordFormerKeys(trx, accountId);
  const keys = trx.deleteFrom('keys').where('account_id', '=', accountId);
  await keys.where('fingerprint', '<>', requestingKey ?? '').execute();
  for (const table of TABLES_CLEARED_ON_CLOSE)
    await trx.deleteFrom(table).where('account_id', '=', accountId).execute();
  if (!requestingKey) return;
  await trx.deleteFrom('join_codes').where('made_by', '=', requestingKey).execute();
  for (const table of ['logins', 'links'] as const)
    await trx.deleteFrom(table).where('fingerprint', '=', requestingKey).execute();
}

/**
 * Deletes the account's remaining rows, and marks the deletion as finished. Budgets are deleted only at this last step,
 * because they must limit an app's LLM calls until the app has been removed.
 */
export async function finishAccountDeletion(trx: Db, accountId: string): Promise<void> {
  await trx.updateTable('accounts').set({ emptied_at: new Date() }).where('id', '=', accountId).execute();
  await trx.deleteFrom('operations').where('payer', '=', accountId).execute();
  for (const table of ['budgets', 'keys'] as const)
    await trx.deleteFrom(table).where('account_id', '=', accountId).execute();
}
