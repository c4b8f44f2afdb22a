import { BerthError } from '../../lib/errors.js';
import { quoted } from '../../lib/text/strings.js';
import type { ChangeFeed } from '../../storage/db/change-feed.js';
import type { Db } from '../../storage/db/schema.js';
import { lockAccountRow } from './account-lock.js';
import type { Caller } from './caller.js';
import type { PublicKey } from './public-key.js';

export interface KeySummary {
  fingerprint: string;
  type: string;
  label: string;
  /** For a deploy key, the name of the one app that it can deploy. Null for an ordinary key. */
  app: string | null;
  /** Whether this is the key that the caller is using now. */
  current: boolean;
  createdAt: string;
  usedAt: string | null;
}

/** Lists and removes the SSH keys of an account. */
export interface Keys {
  list(caller: Caller): Promise<KeySummary[]>;
  /** Finds a key by its label or by an unambiguous prefix of its fingerprint. */
  get(caller: Caller, labelOrPrefix: string): Promise<KeySummary>;
  remove(caller: Caller, fingerprint: string): Promise<void>;
}

export async function insertKey(
  db: Db,
  added: { accountId: string; key: PublicKey; label?: string; appId?: string | null },
): Promise<void> {
  const { accountId: account_id, key, label = '', appId: app_id } = added;
  await db
    .insertInto('keys')
    .values({ fingerprint: key.fingerprint, account_id, type: key.type, public_key: key.text, label, app_id })
    .execute();
}

export function createKeys({ db, changes }: { db: Db; changes: ChangeFeed }): Keys {
  async function list(caller: Caller, from: Db = db): Promise<KeySummary[]> {
    const rows = await from
      .selectFrom('keys')
      .leftJoin('apps', 'apps.id', 'app_id')
      .selectAll('keys')
      .select('apps.name as app')
      .where('account_id', '=', caller.accountId)
      .orderBy('keys.created_at')
      .execute();
    return rows.map((row) => ({
      fingerprint: row.fingerprint,
      type: row.type,
      label: row.label,
      app: row.app,
      current: row.fingerprint === caller.fingerprint,
      createdAt: row.created_at.toISOString(),
      usedAt: row.used_at?.toISOString() ?? null,
    }));
  }

  return {
    list: (caller) => list(caller),
    async get(caller, labelOrPrefix) {
      const prefix = labelOrPrefix.startsWith('SHA256:') ? labelOrPrefix : `SHA256:${labelOrPrefix}`;
      const [key, another] = (await list(caller)).filter(
        (each) => each.label === labelOrPrefix || each.fingerprint.startsWith(prefix),
      );
      if (key && !another) return key;
      throw new BerthError({
        code: key ? 'ambiguous' : 'not_found',
        message: `${key ? 'More than one' : 'None'} of your keys matches ${quoted(labelOrPrefix)}.`,
        fix: 'To see their fingerprints',
        command: 'key ls',
      });
    },
    async remove(caller, fingerprint) {
      await db.transaction().execute(async (trx) => {
        await lockAccountRow(trx, caller.accountId);
        await trx
          .deleteFrom('keys')
          .where('account_id', '=', caller.accountId)
          .where('fingerprint', '=', fingerprint)
          .execute();
        if ((await list(caller, trx)).some(({ app }) => app === null)) return;
        const message = 'That is your only key, deploy keys aside: without it you could not sign in.';
        throw new BerthError({ code: 'last_key', message, fix: 'Add another first', command: 'key add' });
      });
      await changes.propagate('account', caller.accountId);
    },
  };
}
