import { lockAccountRow } from '../accounts/account-lock.js';
import { type Caller, keyIsLimited } from '../accounts/caller.js';
import { notYours } from '../apps/names.js';
import type { Changes } from '../db/changes.js';
import { remembered } from '../db/remembered.js';
import type { Db } from '../db/schema.js';
import { BerthError } from '../lib/errors.js';
import { highest, type Level, type MemberRole, type Role, reaches, roleFor } from './roles.js';
import type { Target } from './targets.js';

export interface Watch {
  /** Aborts when the caller loses their grant. */
  signal: AbortSignal;
  release(): void;
}

/**
 * Decides who may do what to a site, app or machine. A look-up by name finds only what the caller owns, plus the one
 * target that `grant` has added, so an interface that forgets to check exposes nothing.
 */
export interface Permissions {
  /**
   * Returns the caller with a grant for the named target. Throws if their role on it is too low. A caller with no role
   * on it is returned unchanged, so the target stays hidden from them.
   */
  grant(caller: Caller, name: string, needs: Level): Promise<Caller>;
  /** Returns a signal that also aborts if the caller's grant is revoked. Call `release` when done. */
  watch(caller: Caller, signal: AbortSignal): Watch;
  /** Runs `task` with a grant, and with a signal that aborts if that is taken away. */
  granted<T>(
    asked: { caller: Caller; name: string; needs: Level; signal: AbortSignal },
    task: (caller: Caller, signal: AbortSignal) => Promise<T>,
  ): Promise<T>;
  /** Finds a target that the caller owns or has a grant for. Throws if there is none. */
  target(caller: Caller, name: string): Promise<Target>;
  /**
   * Returns an account's role on a target. A role on an app covers its previews, and members' roles are suspended while
   * the owner is locked. The result is cached.
   */
  roleOf(accountId: string, targetId: string): Promise<Role | undefined>;
  /** Returns the targets that others have shared with an account, keyed by target id. */
  sharedWith(accountId: string): Promise<Map<string, { role: MemberRole; owner: string }>>;
}

function tooLow({ name }: Target, role: Role, needs: Level): BerthError {
  return new BerthError({
    code: 'forbidden',
    message: `Your role on ${name} is ${role}, and ${needs === 'owner' ? 'only its owner can do that' : `that needs ${roleFor(needs)}`}.`,
    fix: needs === 'owner' ? 'Ask its owner to do it.' : 'Ask its owner for that role.',
  });
}

const membershipsIn = (db: Db, accountId: string) =>
  db
    .selectFrom('members')
    .innerJoin('targets', (on) =>
      on.on((row) =>
        row.or([row('target_id', '=', row.ref('targets.id')), row('target_id', '=', row.ref('parent_id'))]),
      ),
    )
    .innerJoin('accounts as owner', 'owner.id', 'owner_id')
    .select(['targets.id', 'role', 'owner.handle as owner'])
    .where('account_id', '=', accountId)
    .where('owner.locked_at', 'is', null);

async function memberRole(db: Db, accountId: string, targetId: string): Promise<MemberRole | undefined> {
  return highest(
    (await membershipsIn(db, accountId).where('targets.id', '=', targetId).execute()).map(({ role }) => role),
  );
}

function ended(name: string): BerthError {
  return new BerthError({
    code: 'revoked',
    message: `Your access to ${name} has ended.`,
    fix: 'If that is a mistake, ask its owner.',
  });
}

/**
 * Locks a target's sharing settings for the transaction, and checks the caller's role again. Changes run one at a time,
 * so a member who is being removed cannot add themselves back.
 */
export async function lockSharing(trx: Db, { accountId, grant }: Caller, target: Target): Promise<void> {
  await lockAccountRow(trx, target.owner_id);
  if (grant && !reaches(await memberRole(trx, accountId, target.id), grant.needs)) throw ended(target.name);
}

export function createPermissions({ db, changes }: { db: Db; changes: Changes }): Permissions {
  const named = (name: string) => db.selectFrom('targets').selectAll().where('name', '=', name).executeTakeFirst();
  const rolesByKey = remembered(changes, ['access', 'account'], async (key): Promise<Role | undefined> => {
    const [accountId = '', targetId = ''] = key.split(' ');
    const target = await db.selectFrom('targets').select('owner_id').where('id', '=', targetId).executeTakeFirst();
    if (target?.owner_id === accountId) return 'owner';
    return memberRole(db, accountId, targetId);
  });
  const roleOf: Permissions['roleOf'] = (accountId, targetId) => rolesByKey(`${accountId} ${targetId}`);

  async function grant(caller: Caller, name: string, needs: Level): Promise<Caller> {
    const target = await named(name);
    const only = caller.onlyApp?.id;
    const isTheOne = only !== undefined && (target?.id === only || target?.parent_id === only);
    if (caller.anonymous ? !isTheOne : only && !(isTheOne && reaches('push', needs))) throw keyIsLimited(caller);
    if (!target || target.owner_id === caller.accountId) return caller;
    const role = await roleOf(caller.accountId, target.id);
    if (!role) return caller;
    if (!reaches(role, needs)) throw tooLow(target, role, needs);
    const { handle: owner } = await db
      .selectFrom('accounts')
      .select('handle')
      .where('id', '=', target.owner_id)
      .executeTakeFirstOrThrow();
    return { ...caller, grant: { id: target.id, name, owner, ownerId: target.owner_id, role, needs } };
  }

  function watch({ accountId, grant: given }: Caller, signal: AbortSignal): Watch {
    if (!given) return { signal, release() {} };
    const lost = new AbortController();
    const check = async (): Promise<void> => {
      if (!reaches(await roleOf(accountId, given.id).catch(() => undefined), given.needs))
        lost.abort(ended(given.name));
    };
    const subscriptions = [changes.subscribe('access', check), changes.subscribe('account', check)];
    void check();
    return {
      signal: AbortSignal.any([signal, lost.signal]),
      release() {
        for (const unsubscribe of subscriptions) unsubscribe();
      },
    };
  }

  return {
    grant,
    watch,
    roleOf,
    async granted({ caller: asking, name, needs, signal: outer }, task) {
      const caller = await grant(asking, name, needs);
      const { signal, release } = watch(caller, outer);
      try {
        return await task(caller, signal);
      } catch (error) {
        throw signal.aborted ? signal.reason : error;
      } finally {
        release();
      }
    },
    async target(caller, name) {
      const target = await named(name);
      if (target && (target.owner_id === caller.accountId || target.id === caller.grant?.id)) return target;
      throw await notYours(db, name, caller, 'site or app');
    },
    async sharedWith(accountId) {
      const shared = new Map<string, { role: MemberRole; owner: string }>();
      for (const { id, role, owner } of await membershipsIn(db, accountId).execute())
        if (!reaches(shared.get(id)?.role, role)) shared.set(id, { role, owner });
      return shared;
    },
  };
}
