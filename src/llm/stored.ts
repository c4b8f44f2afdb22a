import type { Logger } from 'pino';
import type { Db } from '../db/schema.js';
import { errorMessage } from '../lib/errors.js';
import { createKeyedQueue } from '../lib/queue.js';
import { notYours } from './inspect.js';

/** How long ids are kept. The vendors store a response for 30 days. */
const KEPT_MS = 31 * 86_400_000;
const PRUNE_EVERY_MS = 3_600_000;
const MOST_IDS = 2000;
const ID = /^[\w.:-]{1,200}$/;

interface Place {
  accountId: string;
  provider: string;
}

/**
 * Records which account owns each response that a provider stores. Accounts share the operator's key, so the provider
 * itself would show one account's responses to another.
 */
export interface Stored {
  /**
   * Throws unless the account created all of these ids. Resolves to the number of input tokens that they add to a call.
   */
  check(place: Place, ids: string[]): Promise<number>;
  /**
   * Records the ids of a response. The first is that of the response itself, and the rest are its items. Any later
   * `check` sees them. This never rejects.
   */
  record(place: Place, ids: string[], tokens: { whole: number; output: number }): Promise<void>;
}

export function createStored({ db, log }: { db: Db; log: Logger }): Stored {
  const turns = createKeyedQueue();
  let pruned = 0;

  return {
    async check({ accountId, provider }, given) {
      const ids = [...new Set(given)];
      if (ids.length === 0) return 0;
      const own = db
        .selectFrom('stored_upstream')
        .select('tokens')
        .where('account_id', '=', accountId)
        .where('provider', '=', provider);
      const found =
        ids.length <= MOST_IDS && ids.every((id) => ID.test(id))
          ? await turns.run(accountId, () => own.where('id', 'in', ids).execute())
          : [];
      if (found.length < ids.length) throw notYours('An id in the request');
      return found.reduce((sum, { tokens }) => sum + tokens, 0);
    },
    async record({ accountId, provider }, given, { whole, output }) {
      const ids = given.filter((id) => ID.test(id)).slice(0, MOST_IDS);
      const rows = ids.map((id, at) => ({
        account_id: accountId,
        provider,
        id,
        tokens: Math.min(1e9, at === 0 ? whole : Math.ceil(output / (ids.length - 1))),
      }));
      if (rows.length === 0) return;
      try {
        await turns.run(accountId, () =>
          db
            .insertInto('stored_upstream')
            .values(rows)
            .onConflict((conflict) => conflict.doNothing())
            .execute(),
        );
        if (Date.now() - pruned < PRUNE_EVERY_MS) return;
        pruned = Date.now();
        await db
          .deleteFrom('stored_upstream')
          .where('created_at', '<', new Date(pruned - KEPT_MS))
          .execute();
      } catch (error) {
        log.warn({ reason: errorMessage(error) }, 'could not note a stored response');
      }
    },
  };
}
