import type { Limits } from '../../config/limits.js';
import { BerthError } from '../../lib/errors.js';
import { newId, newSecret, sha256Hex } from '../../lib/secrets.js';
import { quoted } from '../../lib/text/strings.js';
import { cachedQuery } from '../../storage/db/cached-query.js';
import type { ChangeFeed } from '../../storage/db/change-feed.js';
import type { Db } from '../../storage/db/schema.js';
import { lockAccountRow } from './account-lock.js';
import { type Caller, identityHint } from './caller.js';

export const TOKEN_SCOPES = ['read', 'deploy', 'machines', 'llm'] as const;
/**
 * The scope for reading metrics. Only an administrator can put it on a token, and they must be signed in with a key or
 * in the dashboard, not with another token.
 */
export const METRICS_SCOPE = 'metrics';

const TOKEN_PATTERN = /^berth_[\w-]{43}$/;

/**
 * Generates a token. Claim tokens, which control anonymously published sites, use the same format so that clients can
 * send them like any other token.
 */
export const newToken = (): string => `berth_${newSecret()}`;

export interface TokenSummary {
  id: string;
  scopes: string[];
  label: string;
  /** The app that the token is restricted to, if any. */
  app: string | null;
  /** The key that created the token. */
  fingerprint: string;
  expiresAt: string;
  createdAt: string;
}

/** The identity and permissions that a valid token carries. */
export interface TokenIdentity {
  id: string;
  accountId: string;
  handle: string;
  fingerprint: string;
  scopes: string[];
  expires: Date;
  onlyApp: Caller['onlyApp'];
}

/** Manages bearer tokens for HTTP. Only their hashes are stored. */
export interface Tokens {
  /**
   * Creates a token. If the caller is a token or a deploy key, the new token has at most the caller's permissions and
   * does not outlive it.
   */
  create(
    caller: Caller,
    request: { scopes: string[]; label: string; seconds: number; appId?: string },
  ): Promise<TokenSummary & { token: string }>;
  list(caller: Caller): Promise<TokenSummary[]>;
  get(caller: Caller, id: string): Promise<TokenSummary>;
  /** Removes a token. A caller that is a token can remove only itself and the tokens that it created. */
  remove(caller: Caller, id: string): Promise<void>;
  /**
   * Returns a token's identity, or undefined if the token is unknown or expired, or its account is locked. Results are
   * cached, so repeated checks do not query the database.
   */
  check(token: string): Promise<TokenIdentity | undefined>;
}

/**
 * Returns the bearer token in an Authorization header if it has Berth's format. Any other token may be meant for a
 * tenant's app, so the result is then undefined.
 */
export function bearerToken(authorization: string | undefined): string | undefined {
  const token = authorization && /^bearer +(\S+)$/i.exec(authorization)?.[1];
  return token && TOKEN_PATTERN.test(token) ? token : undefined;
}

function scopeTooBroadError(message: string): BerthError {
  return new BerthError({ code: 'forbidden', message, fix: 'Ask for less, or make it with an ordinary key over SSH.' });
}

function checkScopesAllowed(caller: Caller, scopes: string[], appId: string | undefined): void {
  const { token, admin } = caller;
  if (scopes.includes(METRICS_SCOPE) && !admin) {
    const message = `Only an administrator's key can give the scope '${METRICS_SCOPE}'.`;
    throw new BerthError({ code: 'forbidden', message, fix: identityHint(caller) });
  }
  const extra = scopes.find((scope) => token && !token.scopes.includes(scope));
  if (extra) throw scopeTooBroadError(`This token does not have the scope '${extra}', so it cannot give it.`);
  if (token && scopes.includes('llm'))
    throw scopeTooBroadError("A token cannot give the scope 'llm', because that would bypass its budget.");
  if (appId && scopes.some((scope) => scope !== 'read' && scope !== 'deploy'))
    throw scopeTooBroadError("A token for one app can have only the scopes 'read' and 'deploy'.");
}

export function createTokens({ db, changes, limits }: { db: Db; changes: ChangeFeed; limits: Limits }): Tokens {
  const selectTokens = (from: Db) =>
    from.selectFrom('tokens').leftJoin('apps', 'apps.id', 'app_id').selectAll('tokens').select('apps.name as app');
  const loadCached = cachedQuery(changes, ['account'], async (hash): Promise<TokenIdentity | undefined> => {
    const row = await selectTokens(db)
      .innerJoin('accounts', 'accounts.id', 'account_id')
      .select('handle')
      .where('hash', '=', hash)
      .where('locked_at', 'is', null)
      .executeTakeFirst();
    if (!row) return undefined;
    const { id, account_id: accountId, handle, fingerprint, scopes, expires_at: expires } = row;
    const onlyApp = row.app_id ? { id: row.app_id, name: row.app ?? '' } : undefined;
    return { id, accountId, handle, fingerprint, scopes, expires, onlyApp };
  });

  async function list(caller: Caller, from: Db = db): Promise<TokenSummary[]> {
    const own = selectTokens(from)
      .where('account_id', '=', caller.accountId)
      .where('tokens.expires_at', '>', new Date());
    return (await own.orderBy('tokens.created_at').execute()).map(
      ({ id, scopes, label, app, fingerprint, ...row }) => ({
        ...{ id, scopes, label, app, fingerprint },
        expiresAt: row.expires_at.toISOString(),
        createdAt: row.created_at.toISOString(),
      }),
    );
  }

  async function get(caller: Caller, id: string): Promise<TokenSummary> {
    const token = (await list(caller)).find((each) => each.id === id);
    if (token) return token;
    const message = TOKEN_PATTERN.test(id)
      ? 'That is a token, not its id.'
      : `You have no token with the id ${quoted(id)}.`;
    throw new BerthError({ code: 'not_found', message, fix: 'To list them', command: 'token ls' });
  }

  return {
    get,
    list: (caller) => list(caller),
    async create(caller, { scopes, label, seconds, appId = caller.onlyApp?.id }) {
      checkScopesAllowed(caller, scopes, appId);
      const [id, token] = [newId(), newToken()];
      await db.transaction().execute(async (trx) => {
        await lockAccountRow(trx, caller.accountId);
        await trx
          .deleteFrom('tokens')
          .where('account_id', '=', caller.accountId)
          .where('expires_at', '<=', new Date())
          .execute();
        if ((await list(caller, trx)).length >= limits.tokens) {
          const message = `You have ${limits.tokens} tokens, which is the limit.`;
          throw new BerthError({ code: 'limit', message, fix: 'Remove one first', command: 'token rm ID' });
        }
        const owner = { account_id: caller.accountId, fingerprint: caller.fingerprint, parent_id: caller.token?.id };
        const expires = new Date(
          Math.min(Date.now() + seconds * 1000, caller.token?.expires.getTime() ?? Number.POSITIVE_INFINITY),
        );
        await trx
          .insertInto('tokens')
          .values({ id, hash: sha256Hex(token), scopes, label, expires_at: expires, app_id: appId, ...owner })
          .execute();
      });
      return { ...(await get(caller, id)), token };
    },
    async remove({ accountId, fingerprint, token, onlyApp }, id) {
      let removal = db.deleteFrom('tokens').where('account_id', '=', accountId).where('id', '=', id);
      if (token) removal = removal.where((row) => row.or([row('id', '=', token.id), row('parent_id', '=', token.id)]));
      else if (onlyApp) removal = removal.where('fingerprint', '=', fingerprint);
      if (!(await removal.returning('id').executeTakeFirst()) && (token || onlyApp))
        throw new BerthError({
          code: 'forbidden',
          message: 'That token was not created by this key or token.',
          fix: 'With an ordinary key',
          command: `token rm ${id}`,
        });
      await changes.propagate('account', accountId);
    },
    async check(token) {
      const bearer = await loadCached(sha256Hex(token));
      return bearer && bearer.expires.getTime() > Date.now() ? bearer : undefined;
    },
  };
}
