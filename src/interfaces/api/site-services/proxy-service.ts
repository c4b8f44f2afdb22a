import { pipeline } from 'node:stream/promises';
import type { Limits } from '../../../config/limits.js';
import { BerthError } from '../../../lib/errors.js';
import { formatBytes, formatDuration } from '../../../lib/text/units.js';
import type { Llm } from '../../../services/llm/llm.js';
import type { OutboundRequest } from '../../../services/site-services/outbound-client.js';
import type { SiteServices } from '../../../services/site-services/services.js';
import { methodNotAllowed } from '../endpoint.js';
import { readServiceBody, type ServiceCall, type SiteServiceHandler } from './service-call.js';

/**
 * Creates the site service that forwards a visitor's request to an external server or the LLM proxy, according to the
 * `proxy` routes in the site's berth.json.
 */
export function proxyService({
  siteServices,
  llm,
  limits,
}: {
  siteServices: SiteServices;
  llm: Llm;
  limits: Limits;
}): SiteServiceHandler {
  const tooLarge = (): BerthError =>
    new BerthError({
      code: 'too_large',
      message: `A call can send up to ${formatBytes(limits.routeRequest)}.`,
      fix: 'Send less.',
    });

  async function forwardToUpstream(
    call: ServiceCall,
    route: OutboundRequest['route'],
    path: string,
  ): Promise<undefined> {
    const { site, context, disconnected } = call;
    if (!route.methods.includes(context.method)) throw methodNotAllowed(call, route.methods);
    const secrets = await siteServices.proxySecrets.forRoute(site, route);
    const body = await readServiceBody(call, limits.routeRequest, tooLarge);
    const timeout = new AbortController();
    const message = `The other server took more than ${formatDuration(limits.routeTime)}, which is the limit.`;
    const timer = setTimeout(
      () => timeout.abort(new BerthError({ code: 'timeout', message, fix: 'Try again.' })),
      limits.routeTime * 1000,
    );
    const signal = AbortSignal.any([disconnected, timeout.signal]);
    try {
      const upstreamRequest = {
        route,
        secrets,
        path,
        body,
        signal,
        method: context.method,
        query: context.querystring,
      };
      const { status, headers, chunks } = await siteServices.outbound.call({
        ...upstreamRequest,
        headers: context.headers,
      });
      context.res.writeHead(status, headers).flushHeaders();
      // On failure, destroy the response so that the client sees that the body is incomplete.
      await pipeline(chunks, context.res, { signal }).catch(() => context.res.destroy());
    } catch (error) {
      if (!disconnected.aborted) throw error;
    } finally {
      clearTimeout(timer);
    }
  }

  return async (call) => {
    const { site, context } = call;
    const [name = '', ...rest] = call.path.split('/');
    const route = (await siteServices.proxy.routes(site.id)).get(name);
    if (!route) {
      const fix = 'Routes are named under "proxy" in berth.json.';
      throw new BerthError({ code: 'not_found', message: 'This site has no such route.', fix });
    }
    if (!route.llm) return forwardToUpstream(call, route, rest.join('/'));
    await llm.proxy.serve(context.req, context.res, `/${rest.join('/')}`, () => siteServices.proxy.payer(site));
  };
}
