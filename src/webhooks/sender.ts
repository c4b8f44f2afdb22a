import type { Logger } from 'pino';
import type { Changes } from '../db/changes.js';
import type { Vault } from '../db/vault.js';
import { errorMessage } from '../lib/errors.js';
import { createLoop, type Loop } from '../lib/loop.js';
import { unsealEndpoint } from './endpoints.js';
import type { Post } from './post.js';
import type { Busy, Claimed, Queue } from './queue.js';

/**
 * A webhook gets one request at a time and an account gets a few, so slow receivers use up only their owner's share.
 */
const AT_ONCE_FOR_ACCOUNT = 4;
const AT_ONCE = 256;

/** Sends the deliveries in the queue. Closing it aborts the attempts in flight and returns them to the queue. */
export type Sender = Pick<Loop, 'start' | 'close'>;

interface Options {
  queue: Queue;
  post: Post;
  vault: Vault;
  changes: Changes;
  log: Logger;
}

export function createSender({ queue, post, vault, changes, log }: Options): Sender {
  /** The attempts in flight, by webhook id. */
  const underWay = new Map<string, { accountId: string; done: Promise<void> }>();
  /** Webhooks whose queue or log has grown since it was last trimmed. */
  const grown = new Set<string>();

  function busy(): Busy {
    const counts = new Map<string, number>();
    for (const { accountId } of underWay.values()) counts.set(accountId, (counts.get(accountId) ?? 0) + 1);
    const accounts = [...counts].filter(([, count]) => count >= AT_ONCE_FOR_ACCOUNT).map(([id]) => id);
    return { webhooks: [...underWay.keys()], accounts };
  }

  async function attempt(claimed: Claimed, closing: AbortSignal): Promise<void> {
    const { id, type, data, created_at } = claimed;
    const body = JSON.stringify({ type, timestamp: created_at.toISOString(), data });
    const message = { id, body, ...unsealEndpoint(vault, claimed.webhook_id, claimed) };
    const outcome = await post(message, closing).catch((error: unknown) => {
      if (!closing.aborted) throw error;
    });
    await (outcome ? queue.record(claimed, outcome) : queue.release(claimed));
  }

  function begin(claimed: Claimed, closing: AbortSignal): void {
    const { id, webhook_id: webhookId, account_id: accountId } = claimed;
    const done = attempt(claimed, closing)
      .catch((error: unknown) => log.warn({ id, reason: errorMessage(error) }, 'a delivery will be made again'))
      .finally(() => {
        underWay.delete(webhookId);
        grown.add(webhookId);
        loop.wake();
      });
    underWay.set(webhookId, { accountId, done });
  }

  const loop = createLoop('send webhooks', log, async (closing) => {
    for (const webhookId of [...grown]) {
      grown.delete(webhookId);
      await queue.trim(webhookId);
    }
    // Each pass is bounded, so that trimming still runs however busy the queue is.
    for (let room = AT_ONCE - underWay.size; room > 0 && !closing.aborted; room--) {
      const claimed = await queue.claim(busy());
      if (!claimed) return queue.nextDue(busy());
      begin(claimed, closing);
    }
    return undefined;
  });
  changes.subscribe('delivery', (webhookId) => {
    if (webhookId) grown.add(webhookId);
    loop.wake();
  });
  // An account that has just been unlocked may have deliveries waiting.
  changes.subscribe('account', loop.wake);

  return {
    start: loop.start,
    async close() {
      await loop.close();
      await Promise.all([...underWay.values()].map(({ done }) => done));
    },
  };
}
