import type { Limits } from '../../config/limits.js';
import { BerthError } from '../../lib/errors.js';
import { newId } from '../../lib/secrets.js';
import { quoted } from '../../lib/text/strings.js';
import { cachedQuery } from '../../storage/db/cached-query.js';
import type { ChangeFeed } from '../../storage/db/change-feed.js';
import type { Db } from '../../storage/db/schema.js';
import type { Audit } from './audit.js';

export interface BrowserInfo {
  /** Such as 'Firefox on Linux'. */
  browser: string;
  address: string;
}

export interface SessionSummary extends BrowserInfo {
  id: string;
  /** The key that signed this browser in. */
  fingerprint: string;
  expiresAt: string;
  createdAt: string;
}

export interface BrowserSession {
  id: string;
  accountId: string;
  handle: string;
  fingerprint: string;
  expires: Date;
}

/**
 * The sessions of signed-in browsers. A session's id is not secret: the id alone cannot sign anyone in, because the
 * cookie must also carry the server's signature.
 */
export interface Sessions {
  /** Starts a session. Resolves to undefined if the key has been removed or its account is locked. */
  start(fingerprint: string, from: BrowserInfo): Promise<BrowserSession | undefined>;
  list(accountId: string): Promise<SessionSummary[]>;
  /** Revokes one session, or all of them if `id` is 'all'. Resolves to the revoked ids. */
  revoke(accountId: string, id: string): Promise<string[]>;
  /** Returns the session if it is still valid. Results are cached, so repeated checks do not query the database. */
  check(id: string): Promise<BrowserSession | undefined>;
}

export function createSessions(options: { db: Db; changes: ChangeFeed; audit: Audit; limits: Limits }): Sessions {
  const { db, changes, audit, limits } = options;
  const loadCached = cachedQuery(changes, ['account'], (id) =>
    db
      .selectFrom('sessions')
      .innerJoin('accounts', 'accounts.id', 'account_id')
      .select(['sessions.id', 'account_id as accountId', 'handle', 'fingerprint', 'expires_at as expires'])
      .where('sessions.id', '=', id)
      .where('locked_at', 'is', null)
      .executeTakeFirst(),
  );

  async function check(id: string): Promise<BrowserSession | undefined> {
    const session = await loadCached(id);
    return session && session.expires.getTime() > Date.now() ? session : undefined;
  }

  return {
    check,
    async start(fingerprint, { browser, address }) {
      const key = await db.selectFrom('keys').selectAll().where('fingerprint', '=', fingerprint).executeTakeFirst();
      if (!key) return undefined;
      const { account_id } = key;
      const own = db.selectFrom('sessions').select('id').where('account_id', '=', account_id);
      await db
        .deleteFrom('sessions')
        .where('id', 'in', own.orderBy('created_at', 'desc').offset(limits.sessions - 1))
        .execute();
      const [id, expires_at] = [newId(), new Date(Date.now() + limits.sessionTime * 1000)];
      await db.insertInto('sessions').values({ id, account_id, fingerprint, browser, address, expires_at }).execute();
      const session = await check(id);
      if (session) await audit.record({ ...session, address }, { action: 'sign-in', target: `${id} ${browser}` });
      return session;
    },
    async list(accountId) {
      const own = db.selectFrom('sessions').selectAll().where('account_id', '=', accountId);
      const rows = await own.where('expires_at', '>', new Date()).orderBy('created_at').execute();
      return rows.map(({ id, browser, address, fingerprint, expires_at, created_at }) => ({
        ...{ id, browser, address, fingerprint },
        expiresAt: expires_at.toISOString(),
        createdAt: created_at.toISOString(),
      }));
    },
    async revoke(accountId, id) {
      const all = db.deleteFrom('sessions').where('account_id', '=', accountId).returning('id');
      const deleted = await (id === 'all' ? all : all.where('id', '=', id)).execute();
      await changes.propagate('account', accountId);
      if (deleted.length > 0 || id === 'all') return deleted.map((each) => each.id);
      const message = `You have no session with the id ${quoted(id)}.`;
      throw new BerthError({ code: 'not_found', message, fix: 'To list them', command: 'session ls' });
    },
  };
}
