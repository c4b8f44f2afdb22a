import { type Selectable, sql } from 'kysely';
import type { Caller } from '../accounts/caller.js';
import type { Changes } from '../db/changes.js';
import { remembered } from '../db/remembered.js';
import type { Db, Tables } from '../db/schema.js';
import { BerthError } from '../lib/errors.js';
import type { Limits } from '../lib/limits.js';
import { hashOf, newId, newSecret } from '../lib/secrets.js';
import { quoted } from '../lib/text.js';
import { lockSharing } from './permissions.js';
import { belongingTo, type Target } from './targets.js';

export interface Link {
  id: string;
  label: string;
  /** How many browsers have used the link. */
  uses: number;
  maxUses: number | null;
  /** The fingerprint of the key that created the link. */
  fingerprint: string;
  expiresAt: string;
  createdAt: string;
}

/** Secret URLs that open one site, app or machine. Only their hashes are stored. */
export interface Links {
  create(
    caller: Caller,
    target: Target,
    wanted: { label: string; seconds: number; maxUses: number | null },
  ): Promise<Link & { secret: string }>;
  list(target: Target): Promise<Link[]>;
  /** Revokes links by id or label, or every link for 'all'. Resolves to the revoked ids. */
  revoke(target: Target, id: string): Promise<string[]>;
  /** Finds a valid link by its secret, without counting a use. */
  find(targetId: string, secret: string): Promise<Link | undefined>;
  /** Counts one use, and resolves to false if none was left. The count is exact under concurrent calls. */
  use(id: string): Promise<boolean>;
  /** Resolves to whether browsers that used the link still have access. The result is cached. */
  stands(id: string): Promise<boolean>;
}

function summarise({ id, label, uses, fingerprint, ...row }: Selectable<Tables['links']>): Link {
  return {
    ...{ id, label, uses, maxUses: row.max_uses, fingerprint },
    expiresAt: row.expires_at.toISOString(),
    createdAt: row.created_at.toISOString(),
  };
}

export function createLinks({ db, changes, limits }: { db: Db; changes: Changes; limits: Limits }): Links {
  const makerIsLocked = sql<boolean>`exists (select 1 from keys join accounts on accounts.id = keys.account_id
    where keys.fingerprint = links.fingerprint and locked_at is not null)`;
  const current = (from: Db) => from.selectFrom('links').selectAll().where('expires_at', '>', new Date());
  const working = () => current(db).where(makerIsLocked, '=', false);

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
        if ((await current(trx).where('target_id', '=', target.id).execute()).length >= limits.links) {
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
          .values({ ...belongingTo(target), id: newId(), hash: hashOf(secret), fingerprint, label, ...bounds })
          .returningAll()
          .executeTakeFirstOrThrow();
      });
      return { ...summarise(row), secret };
    },
    list: async ({ id }) =>
      (await current(db).where('target_id', '=', id).orderBy('created_at').execute()).map(summarise),
    async revoke(target, id) {
      const all = db.deleteFrom('links').where('target_id', '=', target.id).returning('id');
      const gone = await (id === 'all'
        ? all
        : all.where((row) => row.or([row('id', '=', id), row('label', '=', id).and('label', '!=', '')]))
      ).execute();
      await changes.settle('access', target.id);
      if (gone.length > 0 || id === 'all') return gone.map((each) => each.id);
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
      const row = await working()
        .where('target_id', '=', targetId)
        .where('hash', '=', hashOf(secret))
        .executeTakeFirst();
      return row && summarise(row);
    },
    async use(id) {
      const used = await db
        .updateTable('links')
        .set({ uses: sql`least(uses, 2e9) + 1` })
        .where('id', '=', id)
        .where(sql<boolean>`coalesce(uses < max_uses, true)`)
        .returning('id')
        .executeTakeFirst();
      return used !== undefined;
    },
    stands: remembered(
      changes,
      ['access', 'account'],
      async (id) => (await working().where('id', '=', id).executeTakeFirst()) !== undefined,
    ),
  };
}
