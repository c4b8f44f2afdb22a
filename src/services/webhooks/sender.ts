import type { Logger } from 'pino';
import { type BackgroundLoop, createBackgroundLoop } from '../../lib/async/background-loop.js';
import { errorMessage } from '../../lib/errors.js';
import type { ChangeFeed } from '../../storage/db/change-feed.js';
import type { Vault } from '../../storage/db/vault.js';
import type { BusyRecipients, ClaimedDelivery, DeliveryQueue } from './delivery-queue.js';
import { unsealEndpoint } from './endpoints.js';
import type { PostWebhook } from './http-post.js';

/**
 * The most requests in flight for one account. Each webhook also gets only one at a time, so slow receivers cannot hold
 * up other accounts' deliveries.
 */
const MAX_CONCURRENT_PER_ACCOUNT = 4;
const MAX_CONCURRENT = 256;

/** Sends the deliveries in the queue. Closing it aborts the attempts in flight and returns them to the queue. */
export type WebhookSender = Pick<BackgroundLoop, 'start' | 'close'>;

interface Options {
  queue: DeliveryQueue;
  post: PostWebhook;
  vault: Vault;
  changes: ChangeFeed;
  log: Logger;
}

export function createWebhookSender({ queue, post, vault, changes, log }: Options): WebhookSender {
  /** The attempts in flight, by webhook id. */
  const inFlight = new Map<string, { accountId: string; done: Promise<void> }>();
  /** Webhooks whose queue or log has grown since it was last trimmed. */
  const needsTrim = new Set<string>();

  function busyRecipients(): BusyRecipients {
    const counts = new Map<string, number>();
    for (const { accountId } of inFlight.values()) counts.set(accountId, (counts.get(accountId) ?? 0) + 1);
    const accounts = [...counts].filter(([, count]) => count >= MAX_CONCURRENT_PER_ACCOUNT).map(([id]) => id);
    return { webhooks: [...inFlight.keys()], accounts };
  }

  async function attempt(claimed: ClaimedDelivery, closing: AbortSignal): Promise<void> {
    const { id, type, data, created_at } = claimed;
    const body = JSON.stringify({ type, timestamp: created_at.toISOString(), data });
    const message = { id, body, ...unsealEndpoint(vault, claimed.webhook_id, claimed) };
    const outcome = await post(message, closing).catch((error: unknown) => {
      if (!closing.aborted) throw error;
    });
    await (outcome ? queue.record(claimed, outcome) : queue.release(claimed));
  }

  function startAttempt(claimed: ClaimedDelivery, closing: AbortSignal): void {
    const { id, webhook_id: webhookId, account_id: accountId } = claimed;
    const done = attempt(claimed, closing)
      .catch((error: unknown) => log.warn({ id, reason: errorMessage(error) }, 'a delivery will be made again'))
      .finally(() => {
        inFlight.delete(webhookId);
        needsTrim.add(webhookId);
        loop.wake();
      });
    inFlight.set(webhookId, { accountId, done });
  }

  const loop = createBackgroundLoop('send webhooks', log, async (closing) => {
    for (const webhookId of [...needsTrim]) {
      needsTrim.delete(webhookId);
      await queue.trim(webhookId);
    }
    // Start a limited number of deliveries in each pass of the loop, so that the trimming above still runs however busy
    // the queue is.
    for (let capacity = MAX_CONCURRENT - inFlight.size; capacity > 0 && !closing.aborted; capacity--) {
      const claimed = await queue.claim(busyRecipients());
      if (!claimed) return queue.nextDue(busyRecipients());
      startAttempt(claimed, closing);
    }
    return undefined;
  });
  changes.subscribe('delivery', (webhookId) => {
    if (webhookId) needsTrim.add(webhookId);
    loop.wake();
  });
  // An account that has just been unlocked may have deliveries waiting.
  changes.subscribe('account', loop.wake);

  return {
    start: loop.start,
    async close() {
      await loop.close();
      await Promise.all([...inFlight.values()].map(({ done }) => done));
    },
  };
}
