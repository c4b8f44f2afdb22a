import { z } from 'zod';
import { KEPT_DAYS, type Stats } from '../../site-services/stats.js';
import { wrongMethod } from '../exchange.js';
import { readQuery, type Service } from './service-call.js';

const PERIOD = z.object({ days: z.coerce.number().int().min(1).max(KEPT_DAYS).default(30) });

/** Creates the site service that reports a site's visitor statistics. */
export function statsService({ stats }: { stats: Stats }): Service {
  return async (call) => {
    const { site, context } = call;
    if (context.method !== 'GET') throw wrongMethod(call, ['GET']);
    const { days } = readQuery(PERIOD, context.query, `It takes days, up to ${KEPT_DAYS}.`);
    if (site.services.stats !== 'public') call.demand('deployers', 'read');
    const { pages, referrers, ...totals } = await stats.report(site.id, days);
    // Only deployers see the pages and referrers, because the list would reveal unlinked pages.
    return { status: 200, body: call.isAmong('deployers') ? { ...totals, pages, referrers } : totals };
  };
}
