import type { Db } from '../../storage/db/schema.js';
import { accountDeletedError } from './caller.js';

/**
 * Locks an account's row, so that transactions which check its usage against a limit run one at a time. Throws if the
 * account is deleted.
 */
export async function lockAccountRow(trx: Db, accountId: string): Promise<void> {
  const row = trx.selectFrom('accounts').select('deleted_at').where('id', '=', accountId).forNoKeyUpdate();
  if ((await row.executeTakeFirst())?.deleted_at) throw accountDeletedError();
}
