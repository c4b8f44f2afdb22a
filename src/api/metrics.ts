import Router from '@koa/router';
import { LRUCache } from 'lru-cache';
import type { Accounts } from '../accounts/accounts.js';
import { type Bearer, bearerToken, METRICS_SCOPE, type Tokens } from '../accounts/tokens.js';
import { BerthError } from '../lib/errors.js';
import type { Scrape } from '../monitoring/prometheus.js';
import { ifAnswered, type StatusOptions } from '../monitoring/status.js';
import type { Endpoint } from './exchange.js';

/**
 * While Postgres is down, an account's cached administrator status stays valid as long as its scrapes are at most this
 * far apart.
 */
const REMEMBERED_MS = 600_000;
const REMEMBERED_ACCOUNTS = 1000;

export interface MetricsOptions extends StatusOptions {
  tokens: Tokens;
  accounts: Accounts;
  endpoint: Endpoint;
}

function needsToken(code: string, message: string): BerthError {
  const command = `token create --scope ${METRICS_SCOPE}`;
  return new BerthError({ code, message, fix: 'An administrator can create a token for this', command });
}

function cannotCheck(): BerthError {
  return new BerthError({
    code: 'database_unreachable',
    message: 'The token cannot be checked, because the database is not answering.',
    fix: "See the server's log.",
  });
}

/** Creates the `/metrics` route for Prometheus. */
export function metricsRoutes(options: MetricsOptions): Router {
  const { tokens, accounts, endpoint } = options;
  const admins = new LRUCache<string, boolean>({ max: REMEMBERED_ACCOUNTS, ttl: REMEMBERED_MS, updateAgeOnGet: true });
  let scrape: Promise<Scrape> | undefined;

  async function bearerOf(authorization: string): Promise<Bearer> {
    const token = bearerToken(authorization);
    const bearer = token ? await ifAnswered(tokens.check(token).then((found) => found ?? null)) : null;
    if (bearer === undefined) throw cannotCheck();
    if (!bearer) throw needsToken('unauthorized', "This needs a token. Send 'Authorization: Bearer TOKEN'.");
    return bearer;
  }

  /**
   * Throws unless the token may read metrics. Removing a key from BERTH_ADMIN_KEYS sends no change notification, so
   * this checks on every scrape.
   */
  async function checkAllowed({ accountId, scopes }: Bearer): Promise<void> {
    if (!scopes.includes(METRICS_SCOPE))
      throw needsToken('forbidden', `This token does not have the scope '${METRICS_SCOPE}'.`);
    const isAdmin = (await ifAnswered(accounts.isAdmin(accountId))) ?? admins.get(accountId);
    if (isAdmin === undefined) throw cannotCheck();
    admins.set(accountId, isAdmin);
    if (!isAdmin) throw needsToken('forbidden', "This token's account is no longer an administrator.");
  }

  return new Router().get(
    '/metrics',
    endpoint(
      async (exchange) => {
        const { context } = exchange;
        const bearer = await bearerOf(context.get('authorization'));
        exchange.who = { ...bearer, token: bearer };
        await checkAllowed(bearer);
        // Loaded on first use, because the library takes memory and sets timers, and many servers are never scraped.
        scrape ??= import('../monitoring/prometheus.js').then(({ createScrape }) => createScrape(options));
        const { type, text } = await (await scrape)();
        context.res.writeHead(200, { 'content-type': type }).end(text);
        return undefined;
      },
      { quiet: ({ outcome }) => outcome === 'ok' },
    ),
  );
}
