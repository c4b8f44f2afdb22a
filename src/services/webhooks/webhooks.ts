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
  const { db, vault, changes, limits, log } = dependencies;
  const policy = machines.network;
  const lookUp = createDnsLookup(dnsServers);
  const queue = createDeliveryQueue({ db, limits });
  const post = createPostWebhook({ policy, lookUp, limits });
  const sender = createWebhookSender({ queue, post, vault, changes, log });
  const events = createWebhookEventPublisher({ db, changes, log });
  return {
    endpoints: createWebhookEndpoints({ db, vault, changes, policy, limits }),
    deliveries: createWebhookDeliveries({ db, limits }),
    events,
    start: sender.start,
    close: async () => void (await Promise.all([sender.close(), events.close()])),
  };
}
