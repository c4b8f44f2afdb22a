import type { Logger } from 'pino';
import type { Config } from '../../config/config.js';
import type { Limits } from '../../config/limits.js';
import { createDnsLookup } from '../../lib/net/dns.js';
import type { ChangeFeed } from '../../storage/db/change-feed.js';
import type { Db } from '../../storage/db/schema.js';
import type { Vault } from '../../storage/db/vault.js';
import { createWebhookDeliveries, type WebhookDeliveries } from './deliveries.js';
import { createDeliveryQueue } from './delivery-queue.js';
import { createWebhookEndpoints, type WebhookEndpoints } from './endpoints.js';
import { createWebhookEventPublisher, type WebhookEventPublisher } from './event-publisher.js';
import { createPostWebhook } from './http-post.js';
import { createWebhookSender, type WebhookSender } from './sender.js';

/**
 * The webhook service: endpoints, the delivery log and the sender. Most events are queued by database triggers, in the
 * same transaction as the change. See the webhooks migration.
 */
export interface Webhooks extends WebhookSender {
  endpoints: WebhookEndpoints;
  deliveries: WebhookDeliveries;
  events: WebhookEventPublisher;
}

interface Options {
  db: Db;
  vault: Vault;
  changes: ChangeFeed;
  limits: Limits;
  log: Logger;
}

export function openWebhooks({ machines, dnsServers }: Config, dependencies: Options): Webhooks {
  const parts = { ...dependencies, policy: machines.network, lookUp: createDnsLookup(dnsServers) };
  const sender = createWebhookSender({ ...parts, queue: createDeliveryQueue(parts), post: createPostWebhook(parts) });
  const events = createWebhookEventPublisher(parts);
  return {
    endpoints: createWebhookEndpoints(parts),
    deliveries: createWebhookDeliveries(parts),
    events,
    start: sender.start,
    close: async () => void (await Promise.all([sender.close(), events.close()])),
  };
}
