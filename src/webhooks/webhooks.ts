import type { Logger } from 'pino';
import type { Changes } from '../db/changes.js';
import type { Db } from '../db/schema.js';
import type { Vault } from '../db/vault.js';
import type { Config } from '../lib/config.js';
import { createLookUp } from '../lib/dns.js';
import type { Limits } from '../lib/limits.js';
import { createDeliveries, type Deliveries } from './deliveries.js';
import { createEndpoints, type Endpoints } from './endpoints.js';
import { createNotices, type Notices } from './notices.js';
import { createPost } from './post.js';
import { createQueue } from './queue.js';
import { createSender, type Sender } from './sender.js';

/**
 * The webhook service: endpoints, the delivery log and the sender. Most events are queued by database triggers, in the
 * same transaction as the change. See the webhooks migration.
 */
export interface Webhooks extends Sender {
  endpoints: Endpoints;
  deliveries: Deliveries;
  notices: Notices;
}

interface Options {
  db: Db;
  vault: Vault;
  changes: Changes;
  limits: Limits;
  log: Logger;
}

export function openWebhooks({ machines, dnsServers }: Config, below: Options): Webhooks {
  const parts = { ...below, policy: machines.network, lookUp: createLookUp(dnsServers) };
  const sender = createSender({ ...parts, queue: createQueue(parts), post: createPost(parts) });
  const notices = createNotices(parts);
  return {
    endpoints: createEndpoints(parts),
    deliveries: createDeliveries(parts),
    notices,
    start: sender.start,
    close: async () => void (await Promise.all([sender.close(), notices.close()])),
  };
}
