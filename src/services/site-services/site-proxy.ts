import { parentNameOf } from '../../core/apps/preview-name.js';
import { BerthError } from '../../lib/errors.js';
import { cachedQuery } from '../../storage/db/cached-query.js';
import type { ChangeFeed } from '../../storage/db/change-feed.js';
import type { Db } from '../../storage/db/schema.js';
import type { ProxyRoute } from '../../storage/db/services-schema.js';
import type { Payer } from '../llm/balance-snapshot.js';
import type { Llm } from '../llm/llm.js';
import { LlmError } from '../llm/llm-errors.js';
import type { ProxySecrets } from './proxy-secrets.js';

type Site = { id: string; name: string };

/** Looks up a site's proxy routes, and checks whether each can be used. */
export interface SiteProxy {
  /** Returns the routes of the live release. */
  routes(appId: string): Promise<Map<string, ProxyRoute>>;
  /** Returns the payer for a visitor's LLM call. Throws an `LlmError` unless the site has a budget in dollars. */
  payer(site: Site): Promise<Payer>;
  /** Returns the error that stops a route from working, if any. */
  problem(site: Site, route: ProxyRoute): Promise<BerthError | undefined>;
}

export function createSiteProxy(options: {
  db: Db;
  changes: ChangeFeed;
  llm: Llm;
  proxySecrets: ProxySecrets;
}): SiteProxy {
  const { db, changes, llm, proxySecrets } = options;
  const routes = cachedQuery(changes, ['app'], async (id) => {
    const live = await db
      .selectFrom('apps')
      .innerJoin('releases', (on) => on.onRef('app_id', '=', 'apps.id').onRef('number', '=', 'live_release'))
      .select('releases.proxy')
      .where('apps.id', '=', id)
      .executeTakeFirst();
    return new Map(Object.entries(live?.proxy ?? {}));
  });

  async function payer({ id, name }: Site): Promise<Payer> {
    const found = await llm.payers.forSite(id);
    if (await llm.budgets.hasSpendingLimit(found)) return found;
    throw new LlmError(403, {
      code: 'no_budget',
      message: `${name} has no LLM budget, which a route to the LLM proxy needs.`,
      fix: 'To set one',
      command: `budget set --machine ${parentNameOf(name) ?? name} --daily 1`,
    });
  }

  return {
    routes,
    payer,
    problem: (site, route) =>
      (route.llm ? payer(site) : proxySecrets.forRoute(site, route)).then(
        () => undefined,
        (error: unknown) => (error instanceof BerthError ? error : Promise.reject(error)),
      ),
  };
}
