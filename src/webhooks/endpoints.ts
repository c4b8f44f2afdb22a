import { isIP } from 'node:net';
import { sql } from 'kysely';
import { lockAccountRow } from '../accounts/account-lock.js';
import type { Caller } from '../accounts/caller.js';
import type { Changes } from '../db/changes.js';
import type { Db } from '../db/schema.js';
import type { Vault } from '../db/vault.js';
import { BerthError, UsageError } from '../lib/errors.js';
import type { Limits } from '../lib/limits.js';
import { newId } from '../lib/secrets.js';
import { count } from '../lib/units.js';
import type { NetworkPolicy } from '../machines/host/network.js';
import { addressRefused, mayConnectNow } from '../machines/host/tenant-dispatcher.js';
import type { Target } from '../sharing/targets.js';
import { canConcern } from './events.js';
import { newSigningSecret } from './signature.js';

export interface WebhookSummary {
  id: string;
  /** The rest of the URL may be a secret, and is never shown again. */
  origin: string;
  /** Null for all of them. */
  events: string[] | null;
  /** The one app or machine that it is about. The name is null once that has been removed. */
  only: { id: string; name: string | null } | null;
  /** Deliveries that have not ended. */
  waiting: number;
  createdAt: string;
}

export type Added = WebhookSummary & { secret: string };

export interface WantedWebhook {
  url: URL;
  events: string[] | undefined;
  only: Target | undefined;
}

/** An account's webhooks. */
export interface Endpoints {
  add(caller: Caller, wanted: WantedWebhook): Promise<Added>;
  list(caller: Caller): Promise<WebhookSummary[]>;
  get(caller: Caller, id: string): Promise<WebhookSummary>;
  /** Its queue and its log go with it. */
  remove(caller: Caller, id: string): Promise<void>;
}

interface Options {
  db: Db;
  vault: Vault;
  changes: Changes;
  limits: Limits;
  policy: NetworkPolicy;
}

type Sealed = 'url' | 'secret';

const sealName = (id: string, part: Sealed): string => `webhook ${id} ${part}`;

export function unsealEndpoint(vault: Vault, id: string, row: Record<Sealed, Buffer>): Record<Sealed, string> {
  return { url: vault.unseal(sealName(id, 'url'), row.url), secret: vault.unseal(sealName(id, 'secret'), row.secret) };
}

/** What was typed is not repeated, as it may be the URL or the secret. */
export function noSuchWebhook(): BerthError {
  const message = 'You have no webhook with that id.';
  return new BerthError({ code: 'not_found', message, fix: 'To list them', command: 'webhook ls' });
}

/** Turns away a webhook that plainly would never get anything. A host's name is judged at each delivery instead. */
function checkUseful({ url, events, only }: WantedWebhook, policy: NetworkPolicy): void {
  const host = url.hostname.replace(/^\[|\]$/g, '');
  if (isIP(host) && !mayConnectNow(host, policy)) throw addressRefused();
  const stray = only && events?.find((choice) => !canConcern(choice, only.kind));
  if (stray) {
    const message = `There are no '${stray}' events about ${only.name}.`;
    throw new UsageError({ message, fix: 'Take it out of --events, or leave out --only.' });
  }
}

export function createEndpoints({ db, vault, changes, limits, policy }: Options): Endpoints {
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
    throw noSuchWebhook();
  }

  return {
    get,
    list: (caller) => list(caller),
    async add(caller, wanted) {
      checkUseful(wanted, policy);
      const { url, events, only } = wanted;
      const [id, secret] = [newId(), newSigningSecret()];
      const sealed = {
        url: vault.seal(sealName(id, 'url'), url.href),
        secret: vault.seal(sealName(id, 'secret'), secret),
      };
      await db.transaction().execute(async (trx) => {
        await lockAccountRow(trx, caller.accountId);
        if ((await list(caller, trx)).length >= limits.webhooks) {
          const message = `You have ${count(limits.webhooks, 'webhook')}, which is the limit.`;
          throw new BerthError({ code: 'limit', message, fix: 'Remove one first', command: 'webhook rm ID' });
        }
        await trx
          .insertInto('webhooks')
          .values({ id, account_id: caller.accountId, origin: url.origin, events, only_id: only?.id, ...sealed })
          .execute();
      });
      await changes.settle('webhook', id);
      return { ...(await get(caller, id)), secret };
    },
    async remove({ accountId }, id) {
      await db.deleteFrom('webhooks').where('account_id', '=', accountId).where('id', '=', id).execute();
    },
  };
}
