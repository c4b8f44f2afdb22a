import { isIP } from 'node:net';
import { sql } from 'kysely';
import type { Limits } from '../../config/limits.js';
import type { Target } from '../../core/access/targets.js';
import { lockAccountRow } from '../../core/accounts/account-lock.js';
import type { Caller } from '../../core/accounts/caller.js';
import { BerthError, UsageError } from '../../lib/errors.js';
import type { NetworkPolicy } from '../../lib/net/address-policy.js';
import { addressRefusedError, mayConnectNow } from '../../lib/net/tenant-dispatcher.js';
import { newId } from '../../lib/secrets.js';
import { formatCount } from '../../lib/text/units.js';
import type { ChangeFeed } from '../../storage/db/change-feed.js';
import type { Db } from '../../storage/db/schema.js';
import type { Vault } from '../../storage/db/vault.js';
import { eventAppliesTo } from './events.js';
import { newSigningSecret } from './signature.js';

export interface WebhookSummary {
  id: string;
  /** The URL's origin. The rest of the URL may be a secret, so it is never shown again. */
  origin: string;
  /** The subscribed events, or null for all events. */
  events: string[] | null;
  /** The app or machine that the webhook is limited to. The name is null once that has been removed. */
  only: { id: string; name: string | null } | null;
  /** The number of unfinished deliveries. */
  waiting: number;
  createdAt: string;
}

export type CreatedWebhook = WebhookSummary & { secret: string };

export interface WebhookSpec {
  url: URL;
  events: string[] | undefined;
  only: Target | undefined;
}

/** Manages an account's webhooks. */
export interface WebhookEndpoints {
  add(caller: Caller, spec: WebhookSpec): Promise<CreatedWebhook>;
  list(caller: Caller): Promise<WebhookSummary[]>;
  get(caller: Caller, id: string): Promise<WebhookSummary>;
  /** Removes a webhook, along with its queue and its delivery log. */
  remove(caller: Caller, id: string): Promise<void>;
}

interface Options {
  db: Db;
  vault: Vault;
  changes: ChangeFeed;
  limits: Limits;
  policy: NetworkPolicy;
}

type EncryptedField = 'url' | 'secret';

const vaultLabel = (id: string, part: EncryptedField): string => `webhook ${id} ${part}`;

/** Decrypts a webhook's URL and signing secret. */
export function unsealEndpoint(
  vault: Vault,
  id: string,
  row: Record<EncryptedField, Buffer>,
): Record<EncryptedField, string> {
  return {
    url: vault.unseal(vaultLabel(id, 'url'), row.url),
    secret: vault.unseal(vaultLabel(id, 'secret'), row.secret),
  };
}

/** The error for an unknown webhook id. It does not repeat the input, which may be the URL or the secret. */
export function noSuchWebhookError(): BerthError {
  const message = 'You have no webhook with that id.';
  return new BerthError({ code: 'not_found', message, fix: 'To list them', command: 'webhook ls' });
}

/**
 * Throws if a webhook could never receive anything, because its IP address is forbidden or its events cannot occur. A
 * host name is not checked here, but at each delivery, since its address can change.
 */
function checkDeliverable({ url, events, only }: WebhookSpec, policy: NetworkPolicy): void {
  const host = url.hostname.replace(/^\[|\]$/g, '');
  if (isIP(host) && !mayConnectNow(host, policy)) throw addressRefusedError();
  const inapplicable = only && events?.find((choice) => !eventAppliesTo(choice, only.kind));
  if (inapplicable) {
    const message = `There are no '${inapplicable}' events about ${only.name}.`;
    throw new UsageError({ message, fix: 'Take it out of --events, or leave out --only.' });
  }
}

export function createWebhookEndpoints({ db, vault, changes, limits, policy }: Options): WebhookEndpoints {
  async function list({ accountId }: Caller, from: Db = db): Promise<WebhookSummary[]> {
    const waiting = sql<number>`(select count(*)::int from webhook_deliveries where webhook_id = w.id and due_at is not null)`;
    const name = sql<string | null>`(select name from targets where id = w.only_id)`;
    const rows = await from
      .selectFrom('webhooks as w')
      .select(['id', 'origin', 'events', 'only_id', 'created_at', name.as('name'), waiting.as('waiting')])
      .where('account_id', '=', accountId)
      .orderBy('created_at')
      .execute();
    return rows.map(({ id, origin, events, only_id, name, waiting, created_at }) => ({
      ...{ id, origin, events, waiting },
      only: only_id === null ? null : { id: only_id, name },
      createdAt: created_at.toISOString(),
    }));
  }

  async function get(caller: Caller, id: string): Promise<WebhookSummary> {
    const found = (await list(caller)).find((each) => each.id === id);
    if (found) return found;
    throw noSuchWebhookError();
  }

  return {
    get,
    list: (caller) => list(caller),
    async add(caller, spec) {
      checkDeliverable(spec, policy);
      const { url, events, only } = spec;
      const [id, secret] = [newId(), newSigningSecret()];
      const sealed = {
        url: vault.seal(vaultLabel(id, 'url'), url.href),
        secret: vault.seal(vaultLabel(id, 'secret'), secret),
      };
      await db.transaction().execute(async (trx) => {
        await lockAccountRow(trx, caller.accountId);
        if ((await list(caller, trx)).length >= limits.webhooks) {
          const message = `You have ${formatCount(limits.webhooks, 'webhook')}, which is the limit.`;
          throw new BerthError({ code: 'limit', message, fix: 'Remove one first', command: 'webhook rm ID' });
        }
        await trx
          .insertInto('webhooks')
          .values({ id, account_id: caller.accountId, origin: url.origin, events, only_id: only?.id, ...sealed })
          .execute();
      });
      await changes.propagate('webhook', id);
      return { ...(await get(caller, id)), secret };
    },
    async remove({ accountId }, id) {
      await db.deleteFrom('webhooks').where('account_id', '=', accountId).where('id', '=', id).execute();
    },
  };
}
