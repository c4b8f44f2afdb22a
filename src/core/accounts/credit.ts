import { sql } from 'kysely';
import { BerthError } from '../../lib/errors.js';
import type { Db } from '../../storage/db/schema.js';

/**
 * The largest balance allowed: $100 million, in billionths of a dollar. It is far below the limit of a Postgres bigint,
 * which leaves room to sum balances.
 */
const MAX_BALANCE = 10n ** 17n;

export interface Credit {
  accountId: string;
  /** One of the account's keys, which is recorded in the ledger entry. */
  fingerprint: string;
  /** The amount to add. A negative amount removes credit. */
  amount: bigint;
  note: string;
}

/** Adds credit to an account and records it in the ledger. Call this in a transaction. Resolves to the new balance. */
export async function addCredit(trx: Db, { accountId, fingerprint, amount, note }: Credit): Promise<bigint> {
  const { balance } = await trx
    .insertInto('balances')
    .values({ account_id: accountId, balance: `${amount}` })
    .onConflict((conflict) =>
      conflict
        .column('account_id')
        .doUpdateSet({ balance: sql`balances.balance + excluded.balance`, version: sql`balances.version + 1` }),
    )
    .returning('balance')
    .executeTakeFirstOrThrow();
  if (BigInt(balance) > MAX_BALANCE || (amount < 0n && BigInt(balance) < 0n)) {
    const message = `That would take the balance ${amount < 0n ? 'below zero' : 'past a hundred million dollars'}. Nothing was changed.`;
    throw new BerthError({ code: 'limit', message, fix: 'Give a smaller amount.' });
  }
  await trx
    .insertInto('ledger')
    .values({ account_id: accountId, fingerprint, note, amount: `${amount}` })
    .execute();
  return BigInt(balance);
}
