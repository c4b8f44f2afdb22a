import { z } from 'zod';
import { STATS_RETENTION_DAYS, type VisitStats } from '../../../services/site-services/visit-stats.js';
import { methodNotAllowed } from '../endpoint.js';
import { parseServiceQuery, type SiteServiceHandler } from './service-call.js';

const PERIOD = z.object({ days: z.coerce.number().int().min(1).max(STATS_RETENTION_DAYS).default(30) });

/** Creates the site service that reports a site's visitor statistics. */
export function statsService({ stats }: { stats: VisitStats }): SiteServiceHandler {
  return async (call) => {
    const { site, context } = call;
    if (context.method !== 'GET') throw methodNotAllowed(call, ['GET']);
    const { days } = parseServiceQuery(PERIOD, context.query, `It takes days, up to ${STATS_RETENTION_DAYS}.`);
    if (site.services.stats !== 'public') call.requireAudience('deployers', 'read');
    const { pages, referrers, ...totals } = await stats.report(site.id, days);
    // Only users who can deploy the site see its pages and referrers, because the list would reveal pages that nothing
    // links to.
    return { status: 200, body: call.isInAudience('deployers') ? { ...totals, pages, referrers } : totals };
  };
}
