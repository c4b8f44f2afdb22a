import { type Selectable, sql } from 'kysely';
import type { Limits } from '../../config/limits.js';
import { BerthError } from '../../lib/errors.js';
import { newId, newSecret, sha256Hex } from '../../lib/secrets.js';
import { quoted } from '../../lib/text/strings.js';
import { cachedQuery } from '../../storage/db/cached-query.js';
import type { ChangeFeed } from '../../storage/db/change-feed.js';
import type { Db, Tables } from '../../storage/db/schema.js';
import type { Caller } from '../accounts/caller.js';
import { lockSharing } from './permissions.js';
import { type Target, targetForeignKey } from './targets.js';

export interface ShareLink {
  id: string;
  label: string;
  /** How many browsers have used the link. */
  uses: number;
  /** The most browsers that may use the link, or null for no limit. */
  maxUses: number | null;
  /** The fingerprint of the key that created the link. */
  fingerprint: string;
  expiresAt: string;
  createdAt: string;
}

/** Manages share links: secret URLs that open one site, app or machine. Only a hash of each secret is stored. */
export interface ShareLinks {
  create(
    caller: Caller,
    target: Target,
    settings: { label: string; seconds: number; maxUses: number | null },
  ): Promise<ShareLink & { secret: string }>;
  list(target: Target): Promise<ShareLink[]>;
  /** Revokes the links whose id or label is `id`, or every link if `id` is 'all'. Resolves to the revoked ids. */
  revoke(target: Target, id: string): Promise<string[]>;
  /** Finds a valid link by its secret, without counting a use. */
  find(targetId: string, secret: string): Promise<ShareLink | undefined>;
  /**
   * Counts one use of a link. Resolves to false if the link has no uses left. Concurrent calls cannot exceed the limit.
   */
  use(id: string): Promise<boolean>;
  /** Resolves to whether browsers that used the link still have access. The result is cached. */
  isValid(id: string): Promise<boolean>;
}

function toShareLink({ id, label, uses, fingerprint, ...row }: Selectable<Tables['links']>): ShareLink {
  return {
    ...{ id, label, uses, maxUses: row.max_uses, fingerprint },
    expiresAt: row.expires_at.toISOString(),
    createdAt: row.created_at.toISOString(),
  };
}

export function createShareLinks({ db, changes, limits }: { db: Db; changes: ChangeFeed; limits: Limits }): ShareLinks {
  const creatorIsLocked = sql<boolean>`exists (select 1 from keys join accounts on accounts.id = keys.account_id
    where keys.fingerprint = links.fingerprint and locked_at is not null)`;
  const unexpiredLinks = (from: Db) => from.selectFrom('links').selectAll().where('expires_at', '>', new Date());
  const validLinks = () => unexpiredLinks(db).where(creatorIsLocked, '=', false);

  return {
    async create(caller, target, { label, seconds, maxUses }) {
      const { fingerprint } = caller;
      const secret = newSecret();
      const row = await db.transaction().execute(async (trx) => {
        await lockSharing(trx, caller, target);
        await trx
          .deleteFrom('links')
          .where('target_id', '=', target.id)
          .where('expires_at', '<=', new Date())
          .execute();
        if ((await unexpiredLinks(trx).where('target_id', '=', target.id).execute()).length >= limits.links) {
          const message = `${target.name} has ${limits.links} links, which is the limit.`;
          throw new BerthError({
            code: 'limit',
            message,
            fix: 'Revoke one',
            command: `share revoke ${target.name} ID`,
          });
        }
        const bounds = { max_uses: maxUses, expires_at: new Date(Date.now() + seconds * 1000) };
        return trx
          .insertInto('links')
          .values({ ...targetForeignKey(target), id: newId(), hash: sha256Hex(secret), fingerprint, label, ...bounds })
          .returningAll()
          .executeTakeFirstOrThrow();
      });
      return { ...toShareLink(row), secret };
    },
    list: async ({ id }) =>
      (await unexpiredLinks(db).where('target_id', '=', id).orderBy('created_at').execute()).map(toShareLink),
    async revoke(target, id) {
      const all = db.deleteFrom('links').where('target_id', '=', target.id).returning('id');
      const revoked = await (id === 'all'
        ? all
        : all.where((row) => row.or([row('id', '=', id), row('label', '=', id).and('label', '!=', '')]))
      ).execute();
      await changes.propagate('access', target.id);
      if (revoked.length > 0 || id === 'all') return revoked.map((each) => each.id);
      throw new BerthError({
        code: 'not_found',
        message:
          id.length > 40
            ? 'That is a link, not its id.'
            : `${target.name} has no link with the id or label ${quoted(id)}.`,
        fix: 'To list them',
        command: `share show ${target.name}`,
      });
    },
    async find(targetId, secret) {
      const row = await validLinks()
        .where('target_id', '=', targetId)
        .where('hash', '=', sha256Hex(secret))
        .executeTakeFirst();
      return row && toShareLink(row);
    },
    async use(id) {
      const used = await db
        .updateTable('links')
        // Cap the count, so that it cannot overflow the 32-bit column.
        .set({ uses: sql`least(uses, 2e9) + 1` })
        .where('id', '=', id)
        .where(sql<boolean>`coalesce(uses < max_uses, true)`)
        .returning('id')
        .executeTakeFirst();
      return used !== undefined;
    },
    isValid: cachedQuery(
      changes,
      ['access', 'account'],
      async (id) => (await validLinks().where('id', '=', id).executeTakeFirst()) !== undefined,
    ),
  };
}
