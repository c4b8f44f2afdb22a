import { sql } from 'kysely';
import type { Limits } from '../../config/limits.js';
import { BerthError } from '../../lib/errors.js';
import { quoted } from '../../lib/text/strings.js';
import type { ChangeFeed } from '../../storage/db/change-feed.js';
import type { Db } from '../../storage/db/schema.js';
import { ANONYMOUS_ACCOUNT_ID, type Caller } from '../accounts/caller.js';
import type { MemberRole } from '../accounts/roles.js';
import { parentNameOf } from '../apps/preview-name.js';
import { lockSharing } from './permissions.js';
import { type Target, targetForeignKey } from './targets.js';

export interface Member {
  handle: string;
  role: MemberRole;
  /** True if the target is a preview and the role was given on its parent app. */
  inherited: boolean;
  createdAt: string;
}

export interface DeployKey {
  handle: string;
  fingerprint: string;
  label: string;
}

/**
 * Manages the accounts that a site, app or machine is shared with. In each method, `who` is an account's handle or the
 * fingerprint of one of its keys.
 */
export interface Members {
  list(target: Target): Promise<Member[]>;
  /**
   * Adds a member, or changes an existing member's role. If `role` is omitted, an existing member keeps their role and
   * a new one gets 'view'. In the result, `before` is the previous role, or null for a new member.
   */
  add(
    caller: Caller,
    target: Target,
    who: string,
    role?: MemberRole,
  ): Promise<{ handle: string; role: MemberRole; before: MemberRole | null }>;
  /** Removes a member, and resolves to their handle. */
  remove(caller: Caller, target: Target, who: string): Promise<string>;
  /** Lists every account's deploy keys for the target. */
  keys(target: Target): Promise<DeployKey[]>;
  /** Lists the names of the target's previews that are public, or have their own password, members or links. */
  sharedPreviews(target: Target): Promise<string[]>;
}

export function createMembers({ db, changes, limits }: { db: Db; changes: ChangeFeed; limits: Limits }): Members {
  async function findAccount(target: Target, who: string): Promise<{ id: string; handle: string }> {
    const holder = db.selectFrom('keys').select('account_id').where('fingerprint', '=', who);
    const found = await db
      .selectFrom('accounts')
      .select(['id', 'handle'])
      .where((row) => row.or([row('handle', '=', who.toLowerCase()), row('id', 'in', holder)]))
      .where('id', '!=', ANONYMOUS_ACCOUNT_ID)
      .executeTakeFirst();
    if (found?.id === target.owner_id) {
      const message = `${found.handle} owns ${target.name}, and so can always do everything.`;
      throw new BerthError({ code: 'own_account', message, fix: 'A role is only for other accounts.' });
    }
    if (found) return found;
    throw new BerthError({
      code: 'not_found',
      message: `No account has the handle or key ${quoted(who)}.`,
      fix: "They can see theirs with 'whoami'. For someone with no account",
      command: `share link ${target.name}`,
    });
  }

  /**
   * Deletes the share links that an account created for a target and its previews. Otherwise a member who has been
   * removed or demoted could still get in through those links.
   */
  async function deleteShareLinks(trx: Db, target: Target, accountId: string): Promise<void> {
    const previews = trx.selectFrom('apps').select('id').where('parent_id', '=', target.id);
    await trx
      .deleteFrom('links')
      .where((row) => row.or([row('target_id', '=', target.id), row('target_id', 'in', previews)]))
      .where('fingerprint', 'in', trx.selectFrom('keys').select('fingerprint').where('account_id', '=', accountId))
      .execute();
  }

  /** Deletes an account's deploy keys, join codes and tokens that are restricted to the target. */
  async function deleteAppCredentials(trx: Db, { id }: Target, accountId: string): Promise<void> {
    for (const table of ['keys', 'join_codes', 'tokens'] as const)
      await trx.deleteFrom(table).where('app_id', '=', id).where('account_id', '=', accountId).execute();
  }

  /**
   * A machine created with --repo can push to a site's repository, and so can any member with root in that machine.
   * This throws if `member` does not already have the right to push to that site.
   */
  async function assertMayPushToRepository(
    trx: Db,
    { id, name }: Target,
    member: { id: string; handle: string },
  ): Promise<void> {
    const pushers = trx
      .selectFrom('members')
      .select('target_id')
      .where('account_id', '=', member.id)
      .where('role', '!=', 'view');
    const site = await trx
      .selectFrom('machines')
      .innerJoin('apps', 'apps.id', 'repository_id')
      .select('apps.name')
      .where('machines.id', '=', id)
      .where('apps.id', 'not in', pushers)
      .executeTakeFirst();
    if (!site) return;
    const message = `${name} can push to ${site.name}, where ${member.handle} cannot.`;
    throw new BerthError({
      code: 'conflict',
      message,
      fix: 'To allow that, first',
      command: `share add ${site.name} ${member.handle} --role deploy`,
    });
  }

  async function changeMembership<T>(
    caller: Caller,
    target: Target,
    accountId: string,
    work: (trx: Db) => Promise<T>,
  ): Promise<T> {
    const result = await db.transaction().execute((trx) => lockSharing(trx, caller, target).then(() => work(trx)));
    await Promise.all([changes.propagate('access', target.id), changes.propagate('account', accountId)]);
    return result;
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
    keys: ({ id }) =>
      db
        .selectFrom('keys')
        .innerJoin('accounts', 'accounts.id', 'account_id')
        .select(['handle', 'fingerprint', 'label'])
        .where('app_id', '=', id)
        .execute(),
    async sharedPreviews({ id }) {
      const isShared = sql<boolean>`(public or password is not null or exists (select 1 from members where target_id = targets.id)
        or exists (select 1 from links where target_id = targets.id and expires_at > now()))`;
      const previews = db.selectFrom('targets').select('name').where('parent_id', '=', id).where(isShared);
      return (await previews.orderBy('name').execute()).map(({ name }) => name);
    },

    async add(caller, target, who, requestedRole) {
      const { id, handle } = await findAccount(target, who);
      return changeMembership(caller, target, id, async (trx) => {
        const all = await trx
          .selectFrom('members')
          .select(['account_id', 'role'])
          .where('target_id', '=', target.id)
          .execute();
        const before = all.find((each) => each.account_id === id)?.role ?? null;
        const role = requestedRole ?? before ?? 'view';
        if (!before && all.length >= limits.members) {
          const message = `${target.name} is shared with ${limits.members} accounts, which is the limit.`;
          throw new BerthError({
            code: 'limit',
            message,
            fix: 'Remove one',
            command: `share rm ${target.name} HANDLE`,
          });
        }
        await (role === 'view'
          ? deleteAppCredentials(trx, target, id)
          : assertMayPushToRepository(trx, target, { id, handle }));
        await trx
          .insertInto('members')
          .values({ ...targetForeignKey(target), account_id: id, role })
          .onConflict((conflict) => conflict.columns(['target_id', 'account_id']).doUpdateSet({ role }))
          .execute();
        if (role !== 'admin') await deleteShareLinks(trx, target, id);
        return { handle, role, before };
      });
    },
    async remove(caller, target, who) {
      const { id, handle } = await findAccount(target, who);
      await changeMembership(caller, target, id, async (trx) => {
        await deleteAppCredentials(trx, target, id);
        const deletion = trx.deleteFrom('members').where('target_id', '=', target.id).where('account_id', '=', id);
        if (await deletion.returning('role').executeTakeFirst()) return deleteShareLinks(trx, target, id);
        const parent = parentNameOf(target.name);
        throw new BerthError({
          code: 'not_found',
          message: `${handle} has no role of their own on ${target.name}.`,
          fix: parent ? `A role on ${parent} covers its previews. To see those` : 'To see who has a role',
          command: `share show ${parent ?? target.name}`,
        });
      });
      return handle;
    },
  };
}
