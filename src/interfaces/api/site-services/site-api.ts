import type { RouterContext } from '@koa/router';
import type { Limits } from '../../../config/limits.js';
import { hasLevel } from '../../../core/accounts/roles.js';
import type { Authorization } from '../../../edge/auth/authorizer.js';
import { isCrossOriginRequest } from '../../../edge/http/browser-requests.js';
import type { Forwarding } from '../../../edge/http/proxy-headers.js';
import type { SiteApi } from '../../../edge/request-router.js';
import type { SiteRoute } from '../../../edge/routing/route-table.js';
import { BerthError } from '../../../lib/errors.js';
import { clientNetworkOf } from '../../../lib/net/ip-addresses.js';
import { createKeyedCounter } from '../../../lib/throttling/keyed-counter.js';
import { createRateLimiter } from '../../../lib/throttling/rate-limiter.js';
import type { Llm } from '../../../services/llm/llm.js';
import type { SiteServices } from '../../../services/site-services/services.js';
import type { KvAudience } from '../../../storage/db/services-schema.js';
import type { ApiEndpoint } from '../endpoint.js';
import { kvService } from './kv-service.js';
import { proxyService } from './proxy-service.js';
import type { ServiceCall, SiteServiceHandler } from './service-call.js';
import { statsService } from './stats-service.js';

const WINDOW_SECONDS = 60;
/** These headers stop a proxied response from running as a page of this site, or being read by another site. */
const HEADERS = { 'content-security-policy': 'sandbox', 'cross-origin-resource-policy': 'same-origin' };

interface Options {
  siteServices: SiteServices;
  llm: Llm;
  endpoint: ApiEndpoint;
  forwarding: Forwarding;
  limits: Limits;
}

function audienceChecks(
  authorization: Authorization | undefined,
  prefix: string,
): Pick<ServiceCall, 'isInAudience' | 'requireAudience'> {
  const isInAudience = (audience: KvAudience): boolean =>
    audience === 'visitors' || hasLevel(authorization?.role, audience === 'members' ? 'view' : 'deploy');
  return {
    isInAudience,
    requireAudience(audience, to) {
      if (to === 'write' && authorization?.isReadOnly)
        throw new BerthError({
          code: 'forbidden',
          message: "This token does not have the scope 'deploy'.",
          fix: 'Use a token that has that scope.',
        });
      if (isInAudience(audience)) return;
      const message = `Only this site's ${audience} can ${to} this.`;
      if (authorization?.role)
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
  const { siteServices, endpoint, forwarding, limits } = options;
  const handlers: Record<string, { serve: SiteServiceHandler; isEnabled(site: SiteRoute): boolean }> = {
    kv: { serve: kvService({ ...siteServices, limits }), isEnabled: (site) => site.services.kv },
    proxy: { serve: proxyService(options), isEnabled: (site) => site.services.proxy },
    stats: { serve: statsService(siteServices), isEnabled: (site) => site.services.stats !== 'off' },
  };
  const [byVisitor, bySite] = [
    createRateLimiter(limits.visitorCalls, WINDOW_SECONDS),
    createRateLimiter(limits.siteCalls, WINDOW_SECONDS),
  ];
  const activeCalls = createKeyedCounter();

  /**
   * Applies the rate and concurrency limits, and resolves to a function to call when the request is done. A visitor who
   * is over their own rate limit does not count against the site's.
   */
  async function admit({ id }: SiteRoute, address: string): Promise<() => void> {
    const visitor = `${id} ${clientNetworkOf(address)}`;
    const wait = (await byVisitor.consume(visitor)) || (await bySite.consume(id));
    // One visitor can occupy at most a quarter of the site's slots for concurrent calls.
    const isFull = activeCalls.count(id) >= limits.siteAtOnce || activeCalls.count(visitor) >= limits.siteAtOnce / 4;
    if (wait > 0 || isFull) {
      const retryAfter = wait || 1;
      throw new BerthError({
        code: 'rate_limited',
        message: 'There are too many calls.',
        fix: `Wait ${retryAfter} s.`,
        data: { retryAfter },
      });
    }
    const releases = [id, visitor].map(activeCalls.acquire);
    return () => {
      for (const release of releases) release();
    };
  }

  return ({ site, name, path, prefix, authorization }, context) =>
    endpoint(
      async (exchange) => {
        context.set(HEADERS);
        const service = handlers[name];
        if (!service?.isEnabled(site)) {
          const message = `This site has not turned ${name} on.`;
          throw new BerthError({
            code: 'not_found',
            message,
            fix: 'Its owner can turn it on',
            command: `set ${site.name} ${name}=on`,
          });
        }
        // A site's pages can be opened by a link from another site, but its services cannot, because a GET through a
        // proxy route can have side effects. The suffix matches both `cross-site` and `same-site`.
        if (
          isCrossOriginRequest(context.req, forwarding.isSecure(context.req)) ||
          context.get('sec-fetch-site').endsWith('-site')
        )
          throw new BerthError({
            code: 'forbidden',
            message: "Only this site's own pages can call this.",
            fix: 'Call it from a page of this site.',
          });
        const release = await admit(site, forwarding.addressOf(context.req));
        return service.serve({ ...exchange, ...audienceChecks(authorization, prefix), site, path }).finally(release);
      },
      { visitor: true },
    )(context as RouterContext, async () => {}) as Promise<void>;
}
