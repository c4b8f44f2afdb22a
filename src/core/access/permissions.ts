import { BerthError } from '../../lib/errors.js';
import { cachedQuery } from '../../storage/db/cached-query.js';
import type { ChangeFeed } from '../../storage/db/change-feed.js';
import type { Db } from '../../storage/db/schema.js';
import { lockAccountRow } from '../accounts/account-lock.js';
import { type Caller, restrictedCallerError } from '../accounts/caller.js';
import {
  type AccessLevel,
  hasLevel,
  highestRole,
  lowestRoleFor,
  type MemberRole,
  type Role,
} from '../accounts/roles.js';
import { nameLookupError } from '../apps/names.js';
import type { Target } from './targets.js';

export interface GrantWatch {
  /** Aborts when the caller loses their grant. */
  signal: AbortSignal;
  release(): void;
}

/**
 * Decides who may do what to a target (a site, app or machine).
 *
 * Looking up a name finds only what the caller owns, plus the one shared target that `grant` has given them access to.
 * So if an interface forgets to check permissions, other accounts' targets stay hidden.
 */
export interface Permissions {
  /**
   * Returns a copy of the caller with a grant, which lets them act on a target that another account has shared with
   * them. Throws if their role is lower than `needs`. The caller is returned unchanged if they own the target, or if
   * they have no role on it, in which case it stays hidden from them.
   */
  grant(caller: Caller, name: string, needs: AccessLevel): Promise<Caller>;
  /**
   * Returns a signal that aborts when `signal` does, or when the caller loses their grant. Call `release` when done.
   */
  watch(caller: Caller, signal: AbortSignal): GrantWatch;
  /** Calls `grant`, then runs `task` with a signal that also aborts if the caller loses access to the target. */
  withGrant<T>(
    request: { caller: Caller; name: string; needs: AccessLevel; signal: AbortSignal },
    task: (caller: Caller, signal: AbortSignal) => Promise<T>,
  ): Promise<T>;
  /** Finds a target that the caller owns or has a grant for. Throws if there is none. */
  findTarget(caller: Caller, name: string): Promise<Target>;
  /**
   * Returns an account's role on a target, or undefined if it has none. A role on an app also applies to its previews.
   * Members have no role while the owner's account is locked. The result is cached.
   */
  roleOf(accountId: string, targetId: string): Promise<Role | undefined>;
  /** Returns the targets that others have shared with an account, keyed by target id. */
  sharedWith(accountId: string): Promise<Map<string, { role: MemberRole; owner: string }>>;
}

function roleTooLowError({ name }: Target, role: Role, needs: AccessLevel): BerthError {
  return new BerthError({
    code: 'forbidden',
    message: `Your role on ${name} is ${role}, and ${needs === 'owner' ? 'only its owner can do that' : `that needs ${lowestRoleFor(needs)}`}.`,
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
  return highestRole(
    (await membershipsIn(db, accountId).where('targets.id', '=', targetId).execute()).map(({ role }) => role),
  );
}

function accessRevokedError(name: string): BerthError {
  return new BerthError({
    code: 'revoked',
    message: `Your access to ${name} has ended.`,
    fix: 'If that is a mistake, ask its owner.',
  });
}

/**
 * Locks a target's sharing settings until the transaction ends, then checks that the caller still has the role they
 * need. The lock makes changes run one at a time, so a member who is being removed cannot add themselves back.
 */
export async function lockSharing(trx: Db, { accountId, grant }: Caller, target: Target): Promise<void> {
  await lockAccountRow(trx, target.owner_id);
  if (grant && !hasLevel(await memberRole(trx, accountId, target.id), grant.needs))
    throw accessRevokedError(target.name);
}

export function createPermissions({ db, changes }: { db: Db; changes: ChangeFeed }): Permissions {
  const findByName = (name: string) => db.selectFrom('targets').selectAll().where('name', '=', name).executeTakeFirst();
  const rolesByKey = cachedQuery(changes, ['access', 'account'], async (key): Promise<Role | undefined> => {
    const [accountId = '', targetId = ''] = key.split(' ');
    const target = await db.selectFrom('targets').select('owner_id').where('id', '=', targetId).executeTakeFirst();
    if (target?.owner_id === accountId) return 'owner';
    return memberRole(db, accountId, targetId);
  });
  const roleOf: Permissions['roleOf'] = (accountId, targetId) => rolesByKey(`${accountId} ${targetId}`);

  async function grant(caller: Caller, name: string, needs: AccessLevel): Promise<Caller> {
    const target = await findByName(name);
    const onlyAppId = caller.onlyApp?.id;
    const isCallersOnlyApp = onlyAppId !== undefined && (target?.id === onlyAppId || target?.parent_id === onlyAppId);
    // A caller who is restricted to one app may reach only that app and its previews. Unless they are anonymous, they
    // also get no more than 'push' access.
    if (caller.anonymous ? !isCallersOnlyApp : onlyAppId && !(isCallersOnlyApp && hasLevel('push', needs)))
      throw restrictedCallerError(caller);
    if (!target || target.owner_id === caller.accountId) return caller;
    const role = await roleOf(caller.accountId, target.id);
    if (!role) return caller;
    if (!hasLevel(role, needs)) throw roleTooLowError(target, role, needs);
    const { handle: owner } = await db
      .selectFrom('accounts')
      .select('handle')
      .where('id', '=', target.owner_id)
      .executeTakeFirstOrThrow();
    return { ...caller, grant: { id: target.id, name, owner, ownerId: target.owner_id, role, needs } };
  }

  function watch({ accountId, grant: callerGrant }: Caller, signal: AbortSignal): GrantWatch {
    if (!callerGrant) return { signal, release() {} };
    const lost = new AbortController();
    const check = async (): Promise<void> => {
      if (!hasLevel(await roleOf(accountId, callerGrant.id).catch(() => undefined), callerGrant.needs))
        lost.abort(accessRevokedError(callerGrant.name));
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
    async withGrant({ caller: originalCaller, name, needs, signal: outer }, task) {
      const caller = await grant(originalCaller, name, needs);
      const { signal, release } = watch(caller, outer);
      try {
        return await task(caller, signal);
      } catch (error) {
        throw signal.aborted ? signal.reason : error;
      } finally {
        release();
      }
    },
    async findTarget(caller, name) {
      const target = await findByName(name);
      if (target && (target.owner_id === caller.accountId || target.id === caller.grant?.id)) return target;
      throw await nameLookupError(db, name, caller, 'site or app');
    },
    async sharedWith(accountId) {
      const shared = new Map<string, { role: MemberRole; owner: string }>();
      for (const { id, role, owner } of await membershipsIn(db, accountId).execute())
        if (!hasLevel(shared.get(id)?.role, role)) shared.set(id, { role, owner });
      return shared;
    },
  };
}
