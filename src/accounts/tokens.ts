import type { Changes } from '../db/changes.js';
import { remembered } from '../db/remembered.js';
import type { Db } from '../db/schema.js';
import { BerthError } from '../lib/errors.js';
import type { Limits } from '../lib/limits.js';
import { hashOf, newId, newSecret } from '../lib/secrets.js';
import { quoted } from '../lib/text.js';
import type { Caller } from './caller.js';
import { lockAccountRow } from './keys.js';

export const SCOPES = ['read', 'deploy', 'machines', 'llm'] as const;
export type TokenScope = (typeof SCOPES)[number];

const FORM = /^berth_[\w-]{43}$/;

export interface TokenSummary {
  id: string;
  scopes: string[];
  label: string;
  /** The key that made it. */
  fingerprint: string;
  expiresAt: string;
  createdAt: string;
}

export interface Bearer {
  id: string;
  accountId: string;
  handle: string;
  fingerprint: string;
  scopes: string[];
  expires: Date;
}

/** Secrets for HTTP. Only their hashes are stored. */
export interface Tokens {
  create(
    caller: Caller,
    wanted: { scopes: TokenScope[]; label: string; seconds: number },
  ): Promise<TokenSummary & { token: string }>;
  list(caller: Caller): Promise<TokenSummary[]>;
  get(caller: Caller, id: string): Promise<TokenSummary>;
  remove(caller: Caller, id: string): Promise<void>;
  /** Whose a token is, unless it is unknown or expired or its account is locked. A known one needs no query. */
  check(token: string): Promise<Bearer | undefined>;
}

/** The token in an Authorization header, if it is one of Berth's rather than an app's own. */
export function bearerToken(authorization: string | undefined): string | undefined {
  const token = authorization && /^bearer +(\S+)$/i.exec(authorization)?.[1];
  return token && FORM.test(token) ? token : undefined;
}

export function createTokens({ db, changes, limits }: { db: Db; changes: Changes; limits: Limits }): Tokens {
  const known = remembered(changes, ['account'], (hash) =>
    db
      .selectFrom('tokens')
      .innerJoin('accounts', 'accounts.id', 'account_id')
      .select(['tokens.id', 'account_id as accountId', 'handle', 'fingerprint', 'scopes', 'expires_at as expires'])
      .where('hash', '=', hash)
      .where('locked_at', 'is', null)
      .executeTakeFirst(),
  );

  async function list(caller: Caller, from: Db = db): Promise<TokenSummary[]> {
    const own = from.selectFrom('tokens').selectAll().where('account_id', '=', caller.accountId);
    const rows = await own.where('expires_at', '>', new Date()).orderBy('created_at').execute();
    return rows.map(({ id, scopes, label, fingerprint, expires_at, created_at }) => ({
      ...{ id, scopes, label, fingerprint },
      expiresAt: expires_at.toISOString(),
      createdAt: created_at.toISOString(),
    }));
  }

  async function get(caller: Caller, id: string): Promise<TokenSummary> {
    const token = (await list(caller)).find((each) => each.id === id);
    if (token) return token;
    const message = FORM.test(id) ? 'That is a token, not its id.' : `You have no token with the id ${quoted(id)}.`;
    throw new BerthError({ code: 'not_found', message, fix: 'To list them', command: 'token ls' });
  }

  return {
    get,
    list: (caller) => list(caller),
    async create(caller, { scopes, label, seconds }) {
      const [id, token] = [newId(), `berth_${newSecret()}`];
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
        const owner = { account_id: caller.accountId, fingerprint: caller.fingerprint };
        const expires = new Date(Date.now() + seconds * 1000);
        await trx
          .insertInto('tokens')
          .values({ id, hash: hashOf(token), scopes, label, expires_at: expires, ...owner })
          .execute();
      });
      return { ...(await get(caller, id)), token };
    },
    async remove(caller, id) {
      await db.deleteFrom('tokens').where('account_id', '=', caller.accountId).where('id', '=', id).execute();
      await changes.settle('account', caller.accountId);
    },
    async check(token) {
      const bearer = await known(hashOf(token));
      return bearer && bearer.expires.getTime() > Date.now() ? bearer : undefined;
    },
  };
}
