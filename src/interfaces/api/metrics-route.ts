import Router from '@koa/router';
import { LRUCache } from 'lru-cache';
import type { Accounts } from '../../core/accounts/accounts.js';
import { bearerToken, METRICS_SCOPE, type TokenIdentity, type Tokens } from '../../core/accounts/tokens.js';
import type { ErrorCode } from '../../lib/error-codes.js';
import { BerthError } from '../../lib/errors.js';
import { type HostStatusOptions, withDatabaseTimeout } from '../../ops/monitoring/host-status.js';
import type { MetricsScraper } from '../../ops/monitoring/prometheus.js';
import type { ApiEndpoint } from './endpoint.js';

/**
 * How long after its last scrape an account's administrator status stays cached. The cache is used only while Postgres
 * is down, so that metrics can still be read during an outage.
 */
const ADMIN_CACHE_MS = 600_000;
const ADMIN_CACHE_SIZE = 1000;

export interface MetricsOptions extends HostStatusOptions {
  tokens: Tokens;
  accounts: Accounts;
  endpoint: ApiEndpoint;
}

function tokenRequiredError(code: ErrorCode, message: string): BerthError {
  const command = `token create --scope ${METRICS_SCOPE}`;
  return new BerthError({ code, message, fix: 'An administrator can create a token for this', command });
}

function databaseUnreachableError(): BerthError {
  return new BerthError({
    code: 'database_unreachable',
    message: 'The token cannot be checked, because the database is not answering.',
    fix: "See the server's log.",
  });
}

/** Creates the `/metrics` route for Prometheus. */
export function metricsRoutes(options: MetricsOptions): Router {
  const { tokens, accounts, endpoint } = options;
  const adminStatusCache = new LRUCache<string, boolean>({
    max: ADMIN_CACHE_SIZE,
    ttl: ADMIN_CACHE_MS,
    updateAgeOnGet: true,
  });
  let scrape: Promise<MetricsScraper> | undefined;

  async function bearerOf(authorization: string): Promise<TokenIdentity> {
    const token = bearerToken(authorization);
    // Null means that there is no valid token. Undefined means that the database did not answer.
    const bearer = token ? await withDatabaseTimeout(tokens.check(token).then((found) => found ?? null)) : null;
    if (bearer === undefined) throw databaseUnreachableError();
    if (!bearer) throw tokenRequiredError('unauthorized', "This needs a token. Send 'Authorization: Bearer TOKEN'.");
    return bearer;
  }

  /**
   * Throws unless the token has the metrics scope and its account is still an administrator. The database is asked on
   * every scrape, because removing a key from BERTH_ADMIN_KEYS sends no notification that could clear a cache.
   */
  async function checkAllowed({ accountId, scopes }: TokenIdentity): Promise<void> {
    if (!scopes.includes(METRICS_SCOPE))
      throw tokenRequiredError('forbidden', `This token does not have the scope '${METRICS_SCOPE}'.`);
    const isAdmin = (await withDatabaseTimeout(accounts.isAdmin(accountId))) ?? adminStatusCache.get(accountId);
    if (isAdmin === undefined) throw databaseUnreachableError();
    adminStatusCache.set(accountId, isAdmin);
    if (!isAdmin) throw tokenRequiredError('forbidden', "This token's account is no longer an administrator.");
  }

  return new Router().get(
    '/metrics',
    endpoint(
      async (exchange) => {
        const { context } = exchange;
        const bearer = await bearerOf(context.get('authorization'));
        exchange.who = { ...bearer, token: bearer };
        await checkAllowed(bearer);
        // The Prometheus library is loaded on first use, because it takes memory and sets timers, and many servers are
        // never scraped.
        scrape ??= import('../../ops/monitoring/prometheus.js').then(({ createMetricsScraper }) =>
          createMetricsScraper(options),
        );
        const { type, text } = await (await scrape)();
        context.res.writeHead(200, { 'content-type': type }).end(text);
        return undefined;
      },
      { quiet: ({ outcome }) => outcome === 'ok' },
    ),
  );
}
