import type { Logger } from 'pino';
import { createKeyedQueue } from '../../lib/async/concurrency.js';
import { errorMessage } from '../../lib/errors.js';
import type { Db } from '../../storage/db/schema.js';
import { notOwnedError } from './request-analysis.js';

/** How long ids are kept. The vendors store a response for 30 days. */
const RETENTION_MS = 31 * 86_400_000;
const PRUNE_EVERY_MS = 3_600_000;
const MAX_IDS = 2000;
const ID_PATTERN = /^[\w.:-]{1,200}$/;

interface StorageScope {
  accountId: string;
  provider: string;
}

/**
 * Records which account owns each response that a provider stores. All accounts use the operator's API key, so the
 * provider cannot tell them apart, and would let one account read another's responses.
 */
export interface StoredResponses {
  /**
   * Throws unless the account created all of these ids. Resolves to the number of input tokens that they add to a call.
   */
  check(scope: StorageScope, ids: string[]): Promise<number>;
  /**
   * Records that the account owns `ids`. The first id is the response's, and the rest are those of its output items.
   * Any later `check` sees them, even if this call was not awaited. It never rejects.
   */
  record(scope: StorageScope, ids: string[], tokens: { whole: number; output: number }): Promise<void>;
}

export function createStoredResponses({ db, log }: { db: Db; log: Logger }): StoredResponses {
  const queue = createKeyedQueue();
  let lastPrunedAt = 0;

  return {
    async check({ accountId, provider }, given) {
      const ids = [...new Set(given)];
      if (ids.length === 0) return 0;
      const query = db
        .selectFrom('stored_upstream')
        .select('tokens')
        .where('account_id', '=', accountId)
        .where('provider', '=', provider);
      const found =
        ids.length <= MAX_IDS && ids.every((id) => ID_PATTERN.test(id))
          ? await queue.run(accountId, () => query.where('id', 'in', ids).execute())
          : [];
      if (found.length < ids.length) throw notOwnedError('An id in the request');
      return found.reduce((sum, { tokens }) => sum + tokens, 0);
    },
    async record({ accountId, provider }, given, { whole, output }) {
      const ids = given.filter((id) => ID_PATTERN.test(id)).slice(0, MAX_IDS);
      const rows = ids.map((id, at) => ({
        account_id: accountId,
        provider,
        id,
        tokens: Math.min(1e9, at === 0 ? whole : Math.ceil(output / (ids.length - 1))),
      }));
      if (rows.length === 0) return;
      try {
        await queue.run(accountId, () =>
          db
            .insertInto('stored_upstream')
            .values(rows)
            .onConflict((conflict) => conflict.doNothing())
            .execute(),
        );
        if (Date.now() - lastPrunedAt < PRUNE_EVERY_MS) return;
        lastPrunedAt = Date.now();
        await db
          .deleteFrom('stored_upstream')
          .where('created_at', '<', new Date(lastPrunedAt - RETENTION_MS))
          .execute();
      } catch (error) {
        log.warn({ reason: errorMessage(error) }, 'could not note a stored response');
      }
    },
  };
}
