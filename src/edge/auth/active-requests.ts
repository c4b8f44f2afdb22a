import type { IncomingMessage, ServerResponse } from 'node:http';
import type { ChangeFeed } from '../../storage/db/change-feed.js';
import { onExchangeEnd } from '../http/request-lifecycle.js';
import { isGone, type Route, type RouteTable } from '../routing/route-table.js';
import type { Authorization, Authorizer } from './authorizer.js';

const EXPIRY_CHECK_MS = 1000;

/**
 * Tracks requests in progress, and disconnects those that lose access. Downloads, streams and WebSockets can last long
 * after the check that admitted them.
 */
export interface ActiveRequests {
  /**
   * Starts tracking a request. Call it in the same tick as the route look-up, or a change to the route in between would
   * be missed. Omit `authorization` for a public route.
   */
  watch(
    route: Route,
    request: IncomingMessage,
    response: ServerResponse,
    authorization?: Promise<Authorization | undefined>,
  ): void;
}

interface ActiveRequest {
  request: IncomingMessage;
  authorization: Promise<Authorization | undefined> | undefined;
  until: number;
}

const isPubliclyServed = (route: Route | undefined): boolean => route?.public === true && !isGone(route);

export function createActiveRequests({
  routes,
  authorizer,
  changes,
}: {
  routes: RouteTable;
  authorizer: Authorizer;
  changes: ChangeFeed;
}): ActiveRequests {
  const byRoute = new Map<string, Set<ActiveRequest>>();
  // For HTTP/2, this closes only the request's own stream.
  const disconnect = ({ request }: ActiveRequest): void => void request.socket.destroy();
  const restrictedRoutes = (): [string, Set<ActiveRequest>][] =>
    [...byRoute].filter(([id]) => !isPubliclyServed(routes.getById(id)));

  /**
   * Authorizes a request again, and disconnects it on failure. The request is also disconnected if the visitor's
   * identity or role has changed, because the app would go on trusting the identity headers that it was sent at the
   * start.
   */
  async function recheck(route: Route | undefined, active: ActiveRequest): Promise<void> {
    const before = await active.authorization?.catch(() => undefined);
    // The request failed its first check, so it is already being refused.
    if (active.authorization && !before) return;
    const current =
      route && !isGone(route) && (await authorizer.authorize(route, active.request).catch(() => undefined));
    if (!current || `${current.identityHeaders}` !== `${before?.identityHeaders}`) disconnect(active);
  }

  async function recheckAll(onlyRouteId?: string): Promise<void> {
    const affected = restrictedRoutes().filter(([id]) => (onlyRouteId ?? id) === id);
    await Promise.all(
      affected.flatMap(([id, requests]) => [...requests].map((active) => recheck(routes.getById(id), active))),
    );
  }

  routes.onChange(recheckAll);
  for (const topic of ['access', 'account'] as const) changes.subscribe(topic, () => recheckAll());
  setInterval(() => {
    for (const [id, requests] of restrictedRoutes()) {
      // While this server's caches may be stale, it could miss a revocation, so all these requests count as expired.
      const goneAt = changes.isCurrent() ? (routes.getById(id)?.goneAt ?? 0) : 0;
      for (const active of requests) if (Math.min(active.until, goneAt) <= Date.now()) disconnect(active);
    }
  }, EXPIRY_CHECK_MS).unref();

  return {
    watch({ id }, request, response, authorization) {
      if (request.socket.destroyed) return;
      const active: ActiveRequest = { request, authorization, until: Number.POSITIVE_INFINITY };
      const requests = byRoute.get(id) ?? new Set();
      byRoute.set(id, requests.add(active));
      authorization?.then(
        (admitted) => Object.assign(active, { until: admitted?.until ?? active.until }),
        () => {},
      );
      onExchangeEnd(request, response, () => {
        if (requests.delete(active) && requests.size === 0) byRoute.delete(id);
      });
    },
  };
}
