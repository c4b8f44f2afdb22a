import { type RawBuilder, type Selectable, sql } from 'kysely';
import type { Limits } from '../../config/limits.js';
import type { Db, Tables } from '../../storage/db/schema.js';
import { type DeliveryOutcome, nextRetryDelay } from './retry-schedule.js';

/**
 * The time that a server has to record an attempt's outcome, beyond the attempt's own time limit. After that, the
 * delivery can be claimed again.
 */
const GRACE_SECONDS = 10;
/**
 * How long to remember that a webhook was told of a refused LLM call, so that it is not told again. This must exceed a
 * month, the longest budget period.
 */
const DEDUPE_RETENTION_SECONDS = 32 * 86_400;

export type Delivery = Selectable<Tables['webhook_deliveries']>;
export type ClaimedDelivery = Delivery & Pick<Selectable<Tables['webhooks']>, 'account_id' | 'url' | 'secret'>;

/** The webhooks and accounts that are at their concurrency limit, whose deliveries are skipped for now. */
export interface BusyRecipients {
  webhooks: string[];
  accounts: string[];
}

/** The queue of webhook deliveries in Postgres. All times come from the database, so servers' clocks need not agree. */
export interface DeliveryQueue {
  /** Claims the delivery that has been due longest. If no outcome is recorded in time, it becomes due again. */
  claim(busy: BusyRecipients): Promise<ClaimedDelivery | undefined>;
  nextDue(busy: BusyRecipients): Promise<Date | undefined>;
  record(claimed: ClaimedDelivery, outcome: DeliveryOutcome): Promise<void>;
  /** Returns a claimed delivery to the queue without counting the attempt. */
  release(claimed: ClaimedDelivery): Promise<void>;
  /** Trims a webhook's queue and log to their limits. */
  trim(webhookId: string): Promise<void>;
}

const fromNow = (seconds: number): RawBuilder<Date> => sql<Date>`now() + make_interval(secs => ${seconds})`;

export function createDeliveryQueue({ db, limits }: { db: Db; limits: Limits }): DeliveryQueue {
  const selectNext = ({ webhooks, accounts }: BusyRecipients) =>
    db
      .selectFrom('webhook_deliveries as d')
      .innerJoin('webhooks as w', 'w.id', 'd.webhook_id')
      .innerJoin('accounts as a', 'a.id', 'w.account_id')
      .where('d.due_at', 'is not', null)
      .where('a.locked_at', 'is', null)
      .where(sql<boolean>`w.id <> all(${webhooks}) and a.id <> all(${accounts})`)
      .orderBy('d.due_at')
      .limit(1);
  // Starts an update that applies only if this server's claim still stands. Each claim increments `attempts`, so a
  // different count means that the delivery has been claimed again.
  const updateIfStillClaimed = ({ id, attempts }: ClaimedDelivery) =>
    db
      .updateTable('webhook_deliveries')
      .where('id', '=', id)
      .where('state', '=', 'sending')
      .where('attempts', '=', attempts);

  return {
    claim(busy) {
      const due = selectNext(busy).select('d.id').where('d.due_at', '<=', fromNow(0)).forUpdate('d').skipLocked();
      return db
        .updateTable('webhook_deliveries')
        .from('webhooks')
        .set({ state: 'sending', attempts: sql`attempts + 1`, due_at: fromNow(limits.webhookTime + GRACE_SECONDS) })
        .whereRef('webhooks.id', '=', 'webhook_id')
        .where('webhook_deliveries.id', '=', due)
        .returningAll('webhook_deliveries')
        .returning(['account_id', 'url', 'secret'])
        .executeTakeFirst();
    },
    async nextDue(busy) {
      const seconds = sql<number>`extract(epoch from d.due_at - now())::float8`.as('seconds');
      const first = await selectNext(busy).select(seconds).executeTakeFirst();
      return first && new Date(Date.now() + first.seconds * 1000);
    },
    async record(claimed, outcome) {
      const { status, error } = outcome;
      const wait = nextRetryDelay(claimed.attempts, outcome);
      const state = error === null ? 'delivered' : wait === undefined ? 'failed' : 'pending';
      await updateIfStillClaimed(claimed)
        .set({ state, status, error, attempted_at: fromNow(0), due_at: wait === undefined ? null : fromNow(wait) })
        .execute();
    },
    async release(claimed) {
      await updateIfStillClaimed(claimed)
        .set({ state: 'pending', attempts: claimed.attempts - 1, due_at: fromNow(0) })
        .execute();
    },
    trim: (webhookId) =>
      db.transaction().execute(async (trx) => {
        // Lock the webhook's row first. Otherwise another trim, or the webhook's removal, could lock the same
        // deliveries in a different order and deadlock.
        await trx.selectFrom('webhooks').select('id').where('id', '=', webhookId).forNoKeyUpdate().execute();
        const deliveries = trx.selectFrom('webhook_deliveries').select('id').where('webhook_id', '=', webhookId);
        const overflow = deliveries
          .where('state', '=', 'pending')
          .orderBy('position', 'desc')
          .offset(limits.webhookQueue);
        await trx
          .updateTable('webhook_deliveries')
          .set({ state: 'failed', due_at: null, error: `Dropped, as ${limits.webhookQueue} newer ones were waiting.` })
          .where('id', 'in', overflow)
          .where('state', '=', 'pending')
          .execute();
        // Keep the deliveries that finished most recently. If they were ordered by creation, one that succeeded after a
        // day of retries would be deleted immediately.
        const ended = deliveries.where('due_at', 'is', null).orderBy(sql`coalesce(attempted_at, created_at)`, 'desc');
        await trx
          .deleteFrom('webhook_deliveries')
          .where('id', 'in', ended.offset(limits.webhookLog))
          .where('due_at', 'is', null)
          .execute();
        await trx
          .deleteFrom('webhook_notices')
          .where('webhook_id', '=', webhookId)
          .where('at', '<', fromNow(-DEDUPE_RETENTION_SECONDS))
          .execute();
      }),
  };
}
