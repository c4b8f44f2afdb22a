/* The two transactions that a deletion begins and ends with. What has files is removed between them. */
import { sql } from 'kysely';
import { lockAccountRow } from '../accounts/account-lock.js';
import type { AdminKeys } from '../accounts/admin-keys.js';
import { rememberKeys } from '../accounts/former-keys.js';
import type { Db } from '../db/schema.js';
import { BerthError } from '../lib/errors.js';

/** What hangs on an app, a machine or a key goes with that. */
const DROPPED_AT_ONCE = [
  'tokens',
  'sessions',
  'join_codes',
  'members',
  'webhooks',
  'provider_keys',
  'stored_upstream',
] as const;

export interface Closing {
  accountId: string;
  /** The account's own key, if it is the one that asks. It stays to the end, so that its connection hears the outcome. */
  askingKey?: string;
}

/** A key in BERTH_ADMIN_KEYS can always sign up again, so with one there is no last administrator. */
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

/** Once this has committed, the account can do nothing and get nothing, and there is no way back. */
export async function closeAccount(
  trx: Db,
  { accountId, askingKey }: Closing,
  adminKeys: Pick<AdminKeys, 'fingerprints'>,
): Promise<void> {
  // Or two administrators who leave together would each count on the other.
  await sql`select pg_advisory_xact_lock(hashtextextended('administrators', 0))`.execute(trx);
  await lockAccountRow(trx, accountId);
  await checkNotLastAdmin(trx, accountId, adminKeys);
  const account = trx.selectFrom('accounts').select('locked_at').where('id', '=', accountId);
  if (askingKey && (await account.executeTakeFirstOrThrow()).locked_at) {
    const fix = 'Ask an administrator of this server to unlock it, or to delete it.';
    throw new BerthError({ code: 'locked', message: 'The account is locked.', fix });
  }
  // A call that is being settled has this row and then wants the account's, so they are taken in that order here too.
  await trx.selectFrom('balances').select('version').where('account_id', '=', accountId).forNoKeyUpdate().execute();
  await trx
    .updateTable('accounts')
    .set({ handle: `(deleted ${accountId})`, admin: false, deleted_at: new Date() })
    .where('id', '=', accountId)
    .execute();

  await rememberKeys(trx, accountId);
  const keys = trx.deleteFrom('keys').where('account_id', '=', accountId);
  await keys.where('fingerprint', '<>', askingKey ?? '').execute();
  for (const table of DROPPED_AT_ONCE) await trx.deleteFrom(table).where('account_id', '=', accountId).execute();
  if (!askingKey) return;
  await trx.deleteFrom('join_codes').where('made_by', '=', askingKey).execute();
  for (const table of ['logins', 'links'] as const)
    await trx.deleteFrom(table).where('fingerprint', '=', askingKey).execute();
}

/** Budgets last until now, as an app can make calls until it is removed. */
export async function finishAccount(trx: Db, accountId: string): Promise<void> {
  await trx.updateTable('accounts').set({ emptied_at: new Date() }).where('id', '=', accountId).execute();
  await trx.deleteFrom('operations').where('payer', '=', accountId).execute();
  for (const table of ['budgets', 'keys'] as const)
    await trx.deleteFrom(table).where('account_id', '=', accountId).execute();
}
