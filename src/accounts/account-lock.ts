import type { Db } from '../db/schema.js';
import { accountDeleted } from './caller.js';

/** Makes transactions that count an account's things against a limit take turns. It throws if that is deleted. */
export async function lockAccountRow(trx: Db, accountId: string): Promise<void> {
  const row = trx.selectFrom('accounts').select('deleted_at').where('id', '=', accountId).forNoKeyUpdate();
  if ((await row.executeTakeFirst())?.deleted_at) throw accountDeleted();
}
