import type { RouterContext } from '@koa/router';
import type { Audience } from '../../db/services-schema.js';
import { isFromElsewhere } from '../../edge/browser-requests.js';
import type { Forwarding } from '../../edge/forwarded.js';
import type { Admission } from '../../edge/gate.js';
import type { SiteApi } from '../../edge/handler.js';
import type { SiteRoute } from '../../edge/routes.js';
import { BerthError } from '../../lib/errors.js';
import type { Limits } from '../../lib/limits.js';
import { networkOf } from '../../lib/networks.js';
import { createPlaces } from '../../lib/places.js';
import { createRate } from '../../lib/rate.js';
import type { Llm } from '../../llm/llm.js';
import { reaches } from '../../sharing/roles.js';
import type { Services } from '../../site-services/services.js';
import type { Endpoint } from '../exchange.js';
import { kvService } from './kv-service.js';
import { proxyService } from './proxy-service.js';
import type { Service, ServiceCall } from './service-call.js';
import { statsService } from './stats-service.js';

const WINDOW_SECONDS = 60;
/** These headers stop a proxied response from running as a page of this site, or being read by another site. */
const HEADERS = { 'content-security-policy': 'sandbox', 'cross-origin-resource-policy': 'same-origin' };

interface Options {
  services: Services;
  llm: Llm;
  endpoint: Endpoint;
  forwarding: Forwarding;
  limits: Limits;
}

function rightsOf(admission: Admission | undefined, prefix: string): Pick<ServiceCall, 'isAmong' | 'demand'> {
  const isAmong = (audience: Audience): boolean =>
    audience === 'visitors' || reaches(admission?.role, audience === 'members' ? 'view' : 'deploy');
  return {
    isAmong,
    demand(audience, to) {
      if (to === 'write' && admission?.onlyReads)
        throw new BerthError({
          code: 'forbidden',
          message: "This token does not have the scope 'deploy'.",
          fix: 'Use one that has.',
        });
      if (isAmong(audience)) return;
      const message = `Only this site's ${audience} can ${to} this.`;
      if (admission?.role)
        throw new BerthError({ code: 'forbidden', message, fix: 'Ask its owner for the role deploy.' });
      throw new BerthError({
        code: 'unauthorized',
        message,
        fix: `Sign in at ${prefix}/_berth/sign-in, or send a token.`,
      });
    },
  };
}

/** Creates the handler for the site services under /_berth/ on a site's own origin. */
export function createSiteApi(options: Options): SiteApi {
  const { services, endpoint, forwarding, limits } = options;
  const all: Record<string, { serve: Service; isOn(site: SiteRoute): boolean }> = {
    kv: { serve: kvService({ ...services, limits }), isOn: (site) => site.services.kv },
    proxy: { serve: proxyService(options), isOn: (site) => site.services.proxy },
    stats: { serve: statsService(services), isOn: (site) => site.services.stats !== 'off' },
  };
  const [byVisitor, bySite] = [
    createRate(limits.visitorCalls, WINDOW_SECONDS),
    createRate(limits.siteCalls, WINDOW_SECONDS),
  ];
  const underWay = createPlaces();

  /**
   * Applies the rate and concurrency limits, and resolves to a function to call when the request is done. A visitor who
   * is over their own rate limit does not count against the site's.
   */
  async function admit({ id }: SiteRoute, address: string): Promise<() => void> {
    const visitor = `${id} ${networkOf(address)}`;
    const wait = (await byVisitor.take(visitor)) || (await bySite.take(id));
    const isFull = underWay.heldBy(id) >= limits.siteAtOnce || underWay.heldBy(visitor) >= limits.siteAtOnce / 4;
    if (wait > 0 || isFull) {
      const retryAfter = wait || 1;
      throw new BerthError({
        code: 'rate_limited',
        message: 'There are too many calls.',
        fix: `Wait ${retryAfter} s.`,
        data: { retryAfter },
      });
    }
    const places = [id, visitor].map(underWay.take);
    return () => {
      for (const leave of places) leave();
    };
  }

  return ({ site, name, path, prefix, admission }, context) =>
    endpoint(
      async (exchange) => {
        context.set(HEADERS);
        const service = all[name];
        if (!service?.isOn(site)) {
          const message = `This site has not turned ${name} on.`;
          throw new BerthError({
            code: 'not_found',
            message,
            fix: 'Its owner can turn it on',
            command: `set ${site.name} ${name}=on`,
          });
        }
        // Unlike pages, services also refuse links from other sites, because a GET through a proxy route can have side
        // effects.
        if (
          isFromElsewhere(context.req, forwarding.isSecure(context.req)) ||
          context.get('sec-fetch-site').endsWith('-site')
        )
          throw new BerthError({
            code: 'forbidden',
            message: "Only this site's own pages can call this.",
            fix: 'Call it from one.',
          });
        const leave = await admit(site, forwarding.addressOf(context.req));
        return service.serve({ ...exchange, ...rightsOf(admission, prefix), site, path }).finally(leave);
      },
      { visitor: true },
    )(context as RouterContext, async () => {}) as Promise<void>;
}
