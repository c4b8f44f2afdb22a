import { sql } from 'kysely';
import { BerthError } from '../../lib/errors.js';
import { quoted } from '../../lib/text/strings.js';
import type { ChangeFeed } from '../../storage/db/change-feed.js';
import { isUniqueViolation } from '../../storage/db/database.js';
import type { Db } from '../../storage/db/schema.js';
import type { AdminKeys } from './admin-keys.js';
import type { Audit } from './audit.js';
import { ANONYMOUS_ACCOUNT_ID, accountDeletedError, type Caller, type Visitor } from './caller.js';
import { checkKeyNotBanned, inheritFromFormerAccount } from './former-keys.js';
import { checkHandle, handleTakenError, insertAccount } from './handles.js';
import { insertKey } from './keys.js';

/** A key's last-used time is written to the database at most this often. */
const LAST_USED_INTERVAL_MS = 3_600_000;

export interface AccountSummary {
  id: string;
  handle: string;
  admin: boolean;
  locked: boolean;
  tier: string;
  /** The fingerprints of the account's keys. */
  keys: string[];
  /** How many names of sites, apps and machines the account has in use. */
  names: number;
  createdAt: string;
}

/** Finds and updates accounts, and signs SSH keys in to them. */
export interface Accounts {
  /** Whether a key may sign in. This changes nothing, so it is safe to call before the key's signature is verified. */
  canSignIn(fingerprint: string): Promise<boolean>;
  /**
   * Returns the caller for the account that the visitor's key belongs to. If the key has no account and may sign up,
   * this creates one and calls `onSignUp`.
   */
  signIn(visitor: Visitor, onSignUp: (caller: Caller) => void): Promise<Caller>;
  /**
   * Returns the caller for the account that a key belongs to, if any. Throws if the account is locked or being deleted.
   */
  findByKey(fingerprint: string, address: string): Promise<Caller | undefined>;
  /** Whether a key still belongs to this account, and the account is not locked. */
  isKeyValid(caller: Pick<Caller, 'accountId' | 'fingerprint'>): Promise<boolean>;
  hasAdministrator(): Promise<boolean>;
  isAdmin(accountId: string): Promise<boolean>;
  list(): Promise<AccountSummary[]>;
  /** Finds an account by its handle or by the fingerprint of one of its keys. Throws if there is none. */
  get(handleOrFingerprint: string): Promise<AccountSummary>;
  setHandle(caller: Caller, handle: string): Promise<void>;
  setLocked(accountId: string, locked: boolean): Promise<void>;
}

export interface AccountsOptions {
  db: Db;
  changes: Pick<ChangeFeed, 'propagate'>;
  audit: Audit;
  adminKeys: Pick<AdminKeys, 'fingerprints'>;
  signup: 'open' | 'invite';
}

export function createAccounts({ db, changes, audit, adminKeys, signup }: AccountsOptions): Accounts {
  const accounts = db
    .selectFrom('accounts as a')
    .select(['a.id', 'a.handle', 'a.admin', 'a.locked_at', 'a.tier', 'a.created_at'])
    .select(sql<string[]>`array(select fingerprint from keys where account_id = a.id order by created_at)`.as('keys'));
  const selectByKey = (fingerprint: string): typeof accounts =>
    accounts.where('a.id', 'in', db.selectFrom('keys').select('account_id').where('fingerprint', '=', fingerprint));
  const isAdmin = (row: { admin: boolean; keys: string[] }): boolean =>
    row.admin || row.keys.some((key) => adminKeys.fingerprints().has(key));
  const maySignUp = (fingerprint: string): boolean => signup === 'open' || adminKeys.fingerprints().has(fingerprint);

  async function loadSummaries(query: typeof accounts): Promise<AccountSummary[]> {
    const nameCount = sql<number>`(select count(*)::int from names where owner_id = a.id and held_until is null)`;
    const rows = await query
      .select(nameCount.as('names'))
      .where('a.deleted_at', 'is', null)
      .orderBy('a.handle')
      .execute();
    return rows.map((row) => ({
      id: row.id,
      handle: row.handle,
      admin: isAdmin(row),
      locked: row.locked_at !== null,
      tier: row.tier,
      keys: row.keys,
      names: row.names,
      createdAt: row.created_at.toISOString(),
    }));
  }

  async function findByKey(fingerprint: string, address: string): Promise<Caller | undefined> {
    const row = await accounts
      .innerJoin('keys as key', 'key.account_id', 'a.id')
      .leftJoin('apps', 'apps.id', 'key.app_id')
      .select(['a.deleted_at', 'key.used_at', 'key.app_id', 'apps.name as app'])
      .where('key.fingerprint', '=', fingerprint)
      .executeTakeFirst();
    if (!row) return undefined;
    if (row.deleted_at) throw accountDeletedError();
    if (row.locked_at) {
      throw new BerthError({
        code: 'locked',
        message: `The account ${row.handle} (key ${fingerprint}) is locked.`,
        fix: 'Ask an administrator of this server to unlock it.',
      });
    }
    if (Date.now() - (row.used_at?.getTime() ?? 0) > LAST_USED_INTERVAL_MS) {
      await db.updateTable('keys').set({ used_at: new Date() }).where('fingerprint', '=', fingerprint).execute();
    }
    const caller = { accountId: row.id, handle: row.handle, admin: isAdmin(row), fingerprint, address };
    return row.app_id ? { ...caller, admin: false, onlyApp: { id: row.app_id, name: row.app ?? '' } } : caller;
  }

  /** Creates an account for a new key. Resolves to false if another connection with the same key created it first. */
  async function signUp({ key, user }: Visitor): Promise<boolean> {
    if (!adminKeys.fingerprints().has(key.fingerprint)) await checkKeyNotBanned(db, key.fingerprint);
    try {
      await db.transaction().execute(async (trx) => {
        const account = await insertAccount(trx, { hint: user, admin: false });
        await insertKey(trx, { accountId: account.id, key });
        await inheritFromFormerAccount(trx, key.fingerprint, account.id);
      });
      return true;
    } catch (error) {
      if (isUniqueViolation(error)) return false;
      throw error;
    }
  }

  return {
    findByKey,
    canSignIn: async (fingerprint) => maySignUp(fingerprint) || !!(await selectByKey(fingerprint).executeTakeFirst()),
    async signIn(visitor, onSignUp) {
      const existing = await findByKey(visitor.key.fingerprint, visitor.address);
      if (existing) return existing;
      const created = maySignUp(visitor.key.fingerprint) && (await signUp(visitor));
      const caller = await findByKey(visitor.key.fingerprint, visitor.address);
      if (!caller) {
        const message = `The key ${visitor.key.fingerprint} has no account here.`;
        throw new BerthError({ code: 'unknown_key', message, fix: 'Ask an administrator for an invitation.' });
      }
      if (created) {
        await audit.record(caller, { action: 'sign-up', target: caller.handle });
        onSignUp(caller);
      }
      return caller;
    },
    async isKeyValid({ accountId, fingerprint }) {
      const row = await selectByKey(fingerprint).executeTakeFirst();
      return row?.id === accountId && !row.locked_at;
    },
    isAdmin: async (id) => (await accounts.where('a.id', '=', id).execute()).some(isAdmin),
    async hasAdministrator() {
      if (adminKeys.fingerprints().size > 0) return true;
      return !!(await accounts.where('a.admin', '=', true).where('a.locked_at', 'is', null).executeTakeFirst());
    },
    list: () => loadSummaries(accounts.where('a.id', '!=', ANONYMOUS_ACCOUNT_ID)),
    async get(handleOrFingerprint) {
      const [account] = await loadSummaries(
        handleOrFingerprint.startsWith('SHA256:')
          ? selectByKey(handleOrFingerprint)
          : accounts.where('a.handle', '=', handleOrFingerprint),
      );
      if (account) return account;
      const message = `No account has the handle or key ${quoted(handleOrFingerprint)}.`;
      throw new BerthError({ code: 'not_found', message, fix: 'To list them', command: 'admin accounts' });
    },
    async setHandle(caller, handle) {
      checkHandle(handle);
      try {
        const update = db.updateTable('accounts').where('id', '=', caller.accountId).where('deleted_at', 'is', null);
        await update.set({ handle }).execute();
      } catch (error) {
        throw isUniqueViolation(error) ? handleTakenError(handle) : error;
      }
      await changes.propagate('account', caller.accountId);
    },
    async setLocked(accountId, locked) {
      await db.transaction().execute(async (trx) => {
        await trx
          .updateTable('accounts')
          .set({ locked_at: locked ? new Date() : null })
          .where('id', '=', accountId)
          .execute();
        // When locking, revoke join codes, logins and sessions, so that the user cannot get back in with one created
        // earlier.
        const accountKeys = trx.selectFrom('keys').select('fingerprint').where('account_id', '=', accountId);
        if (!locked) return;
        await trx.deleteFrom('join_codes').where('made_by', 'in', accountKeys).execute();
        await trx.deleteFrom('logins').where('fingerprint', 'in', accountKeys).execute();
        await trx.deleteFrom('sessions').where('account_id', '=', accountId).execute();
      });
      await changes.propagate('account', accountId);
    },
  };
}
