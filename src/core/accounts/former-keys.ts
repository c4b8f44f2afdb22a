/**
 * Remembers the keys of deleted accounts. If such a key signs up again, the old account's tier, lock, certificate usage
 * and debt still apply, so deleting an account is not a way to escape them.
 */
import { sql } from 'kysely';
import { BerthError } from '../../lib/errors.js';
import type { Db } from '../../storage/db/schema.js';
import { addCredit } from './credit.js';

const selectFormerAccount = (db: Db, fingerprint: string) =>
  db
    .selectFrom('accounts')
    .select(['id', 'tier', 'locked_at'])
    .where('id', 'in', db.selectFrom('former_keys').select('account_id').where('fingerprint', '=', fingerprint));

/**
 * Records the keys of an account that is being deleted. Deploy keys are left out, because they often belong to someone
 * who was never responsible for the account.
 */
export async function recordFormerKeys(trx: Db, accountId: string): Promise<void> {
  await sql`insert into former_keys (fingerprint, account_id)
    select fingerprint, account_id from keys where account_id = ${accountId} and app_id is null
    on conflict (fingerprint) do update set account_id = excluded.account_id`.execute(trx);
}

/** Throws if the key belonged to an account that was locked and then deleted. */
export async function checkKeyNotBanned(db: Db, fingerprint: string): Promise<void> {
  if (!(await selectFormerAccount(db, fingerprint).executeTakeFirst())?.locked_at) return;
  throw new BerthError({
    code: 'locked',
    message: `The account of the key ${fingerprint} was locked, and then deleted.`,
    fix: 'Ask an administrator for an invitation.',
  });
}

async function moveDebt(trx: Db, from: string, to: string, fingerprint: string): Promise<void> {
  const balanceQuery = trx.selectFrom('balances').select('balance').where('account_id', '=', from).forNoKeyUpdate();
  const balance = (await balanceQuery.executeTakeFirst())?.balance ?? '0';
  if (BigInt(balance) >= 0n) return;
  await addCredit(trx, { accountId: from, fingerprint, amount: -BigInt(balance), note: 'Debt moved to a new account' });
  await trx.insertInto('balances').values({ account_id: to, balance }).execute();
  await trx
    .insertInto('ledger')
    .values({ account_id: to, fingerprint, amount: balance, note: 'Debt of a deleted account' })
    .execute();
}

/**
 * Moves the tier, certificates and debt of a key's deleted account to its new account. Call this in the transaction
 * that creates the account. Resolves to whether the key had an account before.
 *
 * The tier is moved, not copied. Otherwise an account with ten keys could return as ten accounts that each have that
 * tier.
 */
export async function inheritFromFormerAccount(trx: Db, fingerprint: string, accountId: string): Promise<boolean> {
  const former = await selectFormerAccount(trx, fingerprint).forNoKeyUpdate().executeTakeFirst();
  if (!former) return false;
  await trx.updateTable('accounts').set({ tier: former.tier }).where('id', '=', accountId).execute();
  await trx.updateTable('accounts').set({ tier: 'default' }).where('id', '=', former.id).execute();
  // The weekly certificate quota is counted from these rows.
  await trx.updateTable('certificates').set({ owner_id: accountId }).where('owner_id', '=', former.id).execute();
  await moveDebt(trx, former.id, accountId, fingerprint);
  return true;
}
