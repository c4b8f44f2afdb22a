import { ANONYMOUS_ID } from '../accounts/caller.js';
import { lockAccountRow } from '../accounts/keys.js';
import type { Changes } from '../db/changes.js';
import type { Db } from '../db/schema.js';
import { BerthError } from '../lib/errors.js';
import type { Limits } from '../lib/limits.js';
import { quoted } from '../lib/text.js';
import type { MemberRole } from './roles.js';
import { belongingTo, type Target } from './targets.js';

export interface Member {
  handle: string;
  role: MemberRole;
  /** Whether the role comes from the app that this is a preview of. */
  inherited: boolean;
  createdAt: string;
}

/** The accounts that a site, app or machine is shared with. Each is named by its handle, or a key's fingerprint. */
export interface Members {
  list(target: Target): Promise<Member[]>;
  /** Also changes the role of one who is there. Resolves to their handle. */
  add(target: Target, who: string, role: MemberRole): Promise<string>;
  remove(target: Target, who: string): Promise<string>;
}

export function createMembers({ db, changes, limits }: { db: Db; changes: Changes; limits: Limits }): Members {
  async function account(target: Target, who: string): Promise<{ id: string; handle: string }> {
    const holder = db.selectFrom('keys').select('account_id').where('fingerprint', '=', who);
    const found = await db
      .selectFrom('accounts')
      .select(['id', 'handle'])
      .where((row) => row.or([row('handle', '=', who.toLowerCase()), row('id', 'in', holder)]))
      .where('id', '!=', ANONYMOUS_ID)
      .executeTakeFirst();
    if (found?.id === target.owner_id) {
      const message = `${found.handle} owns ${target.name}, and so can always do everything.`;
      throw new BerthError({ code: 'own_account', message, fix: 'Name someone else.' });
    }
    if (found) return found;
    throw new BerthError({
      code: 'not_found',
      message: `No account has the handle or key ${quoted(who)}.`,
      fix: "They can see theirs with 'whoami'. For someone with no account",
      command: `share link ${target.name}`,
    });
  }

  /** Or someone who is put out would keep the ways in that they made for themselves. */
  async function dropLinks(trx: Db, target: Target, accountId: string): Promise<void> {
    const previews = trx.selectFrom('apps').select('id').where('parent_id', '=', target.id);
    await trx
      .deleteFrom('links')
      .where((row) => row.or([row('target_id', '=', target.id), row('target_id', 'in', previews)]))
      .where('fingerprint', 'in', trx.selectFrom('keys').select('fingerprint').where('account_id', '=', accountId))
      .execute();
  }

  async function change(target: Target, work: (trx: Db) => Promise<void>): Promise<void> {
    await db.transaction().execute(async (trx) => {
      await lockAccountRow(trx, target.owner_id);
      await work(trx);
    });
    await changes.settle('access', target.id);
  }

  return {
    async list({ id, parent_id: parent }) {
      const rows = await db
        .selectFrom('members')
        .innerJoin('accounts', 'accounts.id', 'account_id')
        .select(['handle', 'role', 'target_id', 'members.created_at'])
        .where('target_id', 'in', [id, parent ?? id])
        .orderBy('handle')
        .execute();
      return rows.map(({ handle, role, target_id, created_at }) => ({
        ...{ handle, role, inherited: target_id !== id },
        createdAt: created_at.toISOString(),
      }));
    },
    async add(target, who, role) {
      const { id, handle } = await account(target, who);
      await change(target, async (trx) => {
        const others = trx.selectFrom('members').select('role').where('target_id', '=', target.id);
        if ((await others.where('account_id', '!=', id).execute()).length >= limits.members) {
          const message = `${target.name} is shared with ${limits.members} accounts, which is the limit.`;
          throw new BerthError({
            code: 'limit',
            message,
            fix: 'Remove one',
            command: `share rm ${target.name} HANDLE`,
          });
        }
        await trx
          .insertInto('members')
          .values({ ...belongingTo(target), account_id: id, role })
          .onConflict((conflict) => conflict.columns(['target_id', 'account_id']).doUpdateSet({ role }))
          .execute();
        if (role !== 'admin') await dropLinks(trx, target, id);
      });
      return handle;
    },
    async remove(target, who) {
      const { id, handle } = await account(target, who);
      await change(target, async (trx) => {
        const theirs = trx.deleteFrom('members').where('target_id', '=', target.id).where('account_id', '=', id);
        if (await theirs.returning('role').executeTakeFirst()) return dropLinks(trx, target, id);
        const parent = target.name.split('--')[1];
        throw new BerthError({
          code: 'not_found',
          message: `${handle} has no role of their own on ${target.name}.`,
          fix: parent ? `A role on ${parent} covers its previews. To see those` : 'To see who has',
          command: `share show ${parent ?? target.name}`,
        });
      });
      return handle;
    },
  };
}
