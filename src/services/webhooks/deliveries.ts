import { setTimeout as sleep } from 'node:timers/promises';
import { sql } from 'kysely';
import type { Limits } from '../../config/limits.js';
import type { Caller } from '../../core/accounts/caller.js';
import { BerthError } from '../../lib/errors.js';
import type { Db } from '../../storage/db/schema.js';
import type { Delivery } from './delivery-queue.js';
import { noSuchWebhookError } from './endpoints.js';
import { TEST_EVENT } from './events.js';

const POLL_MS = 100;
/** Time allowed, beyond an attempt's own limit, for it to be picked up and recorded. */
const SLACK_MS = 2000;

export interface DeliverySummary
  extends Pick<Delivery, 'id' | 'type' | 'data' | 'state' | 'attempts' | 'status' | 'error'> {
  webhook: string;
  createdAt: string;
  lastAttemptAt: string | null;
  nextAttemptAt: string | null;
}

/**
 * Lists webhook deliveries, and lets an owner send a test event or retry a delivery. `test` and `retry` resolve after
 * one attempt, or with the delivery still unfinished if no attempt ends in time.
 */
export interface WebhookDeliveries {
  /** Newest first. */
  list(caller: Caller, filter: { webhookId: string | undefined; limit: number }): Promise<DeliverySummary[]>;
  test(caller: Caller, webhookId: string, signal: AbortSignal): Promise<DeliverySummary>;
  retry(caller: Caller, id: string, signal: AbortSignal): Promise<DeliverySummary>;
}

function summarise(row: Delivery): DeliverySummary {
  const { id, webhook_id: webhook, type, data, state, attempts, status, error } = row;
  return {
    ...{ id, webhook, type, data, state, attempts, status, error },
    createdAt: row.created_at.toISOString(),
    lastAttemptAt: row.attempted_at?.toISOString() ?? null,
    nextAttemptAt: (state === 'pending' && row.due_at?.toISOString()) || null,
  };
}

function noSuchDeliveryError(): BerthError {
  const message = 'You have no delivery with that id.';
  return new BerthError({ code: 'not_found', message, fix: 'To list them', command: 'webhook log' });
}

export function createWebhookDeliveries({ db, limits }: { db: Db; limits: Limits }): WebhookDeliveries {
  const webhooksOf = ({ accountId }: Caller) =>
    db.selectFrom('webhooks').select('webhooks.id').where('account_id', '=', accountId);
  const selectDeliveries = (caller: Caller) =>
    db.selectFrom('webhook_deliveries').selectAll().where('webhook_id', 'in', webhooksOf(caller));
  const get = (caller: Caller, id: string): Promise<Delivery> =>
    selectDeliveries(caller).where('id', '=', id).executeTakeFirstOrThrow(noSuchDeliveryError);

  /** Waits for a delivery's next attempt to finish. This polls, because any server may make the attempt. */
  async function waitForAttempt(
    caller: Caller,
    before: Pick<Delivery, 'id' | 'attempts'>,
    signal: AbortSignal,
  ): Promise<DeliverySummary> {
    const deadline = Date.now() + limits.webhookTime * 1000 + SLACK_MS;
    for (;;) {
      await sleep(POLL_MS, undefined, { signal });
      const current = await get(caller, before.id);
      const ended = current.due_at === null || (current.state === 'pending' && current.attempts > before.attempts);
      if (ended || Date.now() > deadline) return summarise(current);
    }
  }

  return {
    async list(caller, { webhookId, limit }) {
      const all =
        webhookId === undefined
          ? selectDeliveries(caller)
          : selectDeliveries(caller).where('webhook_id', '=', webhookId);
      return (await all.orderBy('position', 'desc').limit(limit).execute()).map(summarise);
    },
    async test(caller, webhookId, signal) {
      const event = [sql.val(TEST_EVENT).as('type'), sql`json_build_object('webhook', webhooks.id)`.as('data')];
      const queued = await db
        .insertInto('webhook_deliveries')
        .columns(['webhook_id', 'type', 'data'])
        .expression(webhooksOf(caller).select(event).where('id', '=', webhookId).forKeyShare())
        .returningAll()
        .executeTakeFirst();
      if (!queued) throw noSuchWebhookError();
      return waitForAttempt(caller, queued, signal);
    },
    async retry(caller, id, signal) {
      const queued = await db
        .updateTable('webhook_deliveries')
        .set({ state: 'pending', due_at: sql`least(due_at, now())`, status: null, error: null })
        .where('id', '=', id)
        .where('webhook_id', 'in', webhooksOf(caller))
        .where('state', '<>', 'sending')
        .returningAll()
        .executeTakeFirst();
      if (queued) return waitForAttempt(caller, queued, signal);
      // The delivery is being sent right now, so wait for that attempt instead of starting a second.
      const { attempts } = await get(caller, id);
      return waitForAttempt(caller, { id, attempts: attempts - 1 }, signal);
    },
  };
}
