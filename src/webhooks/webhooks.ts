import type { Logger } from 'pino';
import type { ChangeFeed } from '../db/changes.js';
import type { Db } from '../db/schema.js';
import type { Vault } from '../db/vault.js';
import type { Config } from '../lib/config.js';
import { createDnsLookup } from '../lib/dns.js';
import type { Limits } from '../lib/limits.js';
import { createWebhookDeliveries, type WebhookDeliveries } from './deliveries.js';
import { createWebhookEndpoints, type WebhookEndpoints } from './endpoints.js';
import { createWebhookEventPublisher, type WebhookEventPublisher } from './notices.js';
import { createPostWebhook } from './post.js';
import { createDeliveryQueue } from './queue.js';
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
