import type { Selectable } from 'kysely';
import type { Limits } from '../../config/limits.js';
import { BerthError } from '../../lib/errors.js';
import { newSecret, normalizeCode, readableCode, sha256Hex } from '../../lib/secrets.js';
import type { Db, Tables } from '../../storage/db/schema.js';
import type { BrowserInfo } from './sessions.js';

const MAX_LINKS_PER_KEY = 10;

export interface LoginRequest extends BrowserInfo {
  /** The host name of the site that the browser was trying to open, or null if the login is not for a site. */
  site: string | null;
  /** Set when a program is requesting a token with these scopes. */
  scopes: string[] | null;
}

/** What a login secret can be exchanged for. A secret works only for the purpose that it was created for. */
type LoginPurpose = 'session' | 'token';

export interface PendingLogin {
  /** The code that the user must approve with their key. Null if the login started from a link. */
  code: string | null;
  site: string | null;
  /** The handle of the account that will be signed in. Null until a key has approved the login. */
  handle: string | null;
}

/**
 * Signs a browser in by means of an SSH key. The login can start over SSH (`createLink`) or in the browser (`request`).
 * Either way, it ends when the browser redeems a one-time secret.
 */
export interface Logins {
  /** Starts a login over SSH. The returned secret is already approved, and the user opens it in a browser as a link. */
  createLink(fingerprint: string): Promise<{ secret: string; expiresAt: string }>;
  /**
   * Starts a login in the browser. The browser keeps `secret`, which it can redeem once the user has approved `code`
   * with their SSH key.
   */
  request(loginRequest: LoginRequest): Promise<{ secret: string; code: string }>;
  /** Returns the unapproved request that has this code. Throws if there is none. */
  getPending(code: string): Promise<LoginRequest>;
  approve(code: string, fingerprint: string): Promise<LoginRequest>;
  /** Returns the state of a login without consuming its secret. */
  peek(secret: string, purpose: LoginPurpose): Promise<PendingLogin | undefined>;
  /** Consumes an approved secret, and resolves to the key that approved it. */
  redeem(secret: string, purpose: LoginPurpose): Promise<{ fingerprint: string; scopes: string[] } | undefined>;
  /** Revokes an account's links and approvals that no browser has redeemed yet. */
  cancel(accountId: string): Promise<void>;
}

const formatCode = (code: string): string => `${code.slice(0, 4)}-${code.slice(4)}`.toUpperCase();

function requireLoginRequest(row: Selectable<Tables['logins']> | undefined): LoginRequest {
  if (row) return { browser: row.browser ?? '', address: row.address ?? '', site: row.site, scopes: row.scopes };
  const message = 'That code is wrong, used or expired.';
  throw new BerthError({
    code: 'bad_code',
    message,
    fix: 'Check it for typos, or load the page again for a new one.',
  });
}

export function createLogins({ db, limits }: { db: Db; limits: Limits }): Logins {
  const selectUnexpired = () => db.selectFrom('logins').where('expires_at', '>', new Date());
  const selectUnapproved = (code: string) =>
    selectUnexpired().where('code', '=', normalizeCode(code)).where('fingerprint', 'is', null);

  async function insert(row: { fingerprint: string } | (LoginRequest & { code: string })) {
    await db.deleteFrom('logins').where('expires_at', '<=', new Date()).execute();
    const [secret, expires_at] = [newSecret(), new Date(Date.now() + limits.loginTime * 1000)];
    await db
      .insertInto('logins')
      .values({ ...row, hash: sha256Hex(secret), expires_at })
      .execute();
    return { secret, expiresAt: expires_at.toISOString() };
  }

  return {
    async createLink(fingerprint) {
      const own = selectUnexpired().select('hash').where('fingerprint', '=', fingerprint).orderBy('expires_at', 'desc');
      await db
        .deleteFrom('logins')
        .where('hash', 'in', own.offset(MAX_LINKS_PER_KEY - 1))
        .execute();
      return insert({ fingerprint });
    },
    async request(loginRequest) {
      const code = readableCode(1, 8);
      return { secret: (await insert({ ...loginRequest, code })).secret, code: formatCode(code) };
    },
    getPending: async (code) => requireLoginRequest(await selectUnapproved(code).selectAll().executeTakeFirst()),
    approve: async (code, fingerprint) =>
      requireLoginRequest(
        await db
          .updateTable('logins')
          .set({ fingerprint })
          .where('hash', 'in', selectUnapproved(code).select('hash'))
          .where('fingerprint', 'is', null)
          .returningAll()
          .executeTakeFirst(),
      ),
    async peek(secret, purpose) {
      const row = await selectUnexpired()
        .leftJoin('keys', 'keys.fingerprint', 'logins.fingerprint')
        .leftJoin('accounts', 'accounts.id', 'keys.account_id')
        .select(['code', 'site', 'handle'])
        .where('hash', '=', sha256Hex(secret))
        .where('scopes', purpose === 'token' ? 'is not' : 'is', null)
        .executeTakeFirst();
      return row && { ...row, code: row.code && formatCode(row.code) };
    },
    async cancel(accountId) {
      const keys = db.selectFrom('keys').select('fingerprint').where('account_id', '=', accountId);
      await db.deleteFrom('logins').where('fingerprint', 'in', keys).execute();
    },
    async redeem(secret, purpose) {
      const row = await db
        .deleteFrom('logins')
        .where('hash', '=', sha256Hex(secret))
        .where('scopes', purpose === 'token' ? 'is not' : 'is', null)
        .where('fingerprint', 'is not', null)
        .where('expires_at', '>', new Date())
        .returning(['fingerprint', 'scopes'])
        .executeTakeFirst();
      return row?.fingerprint ? { fingerprint: row.fingerprint, scopes: row.scopes ?? [] } : undefined;
    },
  };
}
