import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Changes } from '../db/changes.js';
import { onceOver } from './exchanges.js';
import type { Admission, Gate } from './gate.js';
import { isGone, type Route, type Routes } from './routes.js';

const EXPIRY_CHECK_MS = 1000;

/**
 * Tracks requests in progress, and disconnects those that lose access. Downloads, streams and WebSockets can last long
 * after the check that admitted them.
 */
export interface Visits {
  /**
   * Starts tracking a request. Call it in the same tick as the route look-up, so that no change is missed. Omit
   * `authorization` for a public route.
   */
  watch(
    route: Route,
    request: IncomingMessage,
    response: ServerResponse,
    admission?: Promise<Admission | undefined>,
  ): void;
}

interface Visit {
  request: IncomingMessage;
  admission: Promise<Admission | undefined> | undefined;
  until: number;
}

const isOpen = (route: Route | undefined): boolean => route?.public === true && !isGone(route);

export function createVisits({ routes, gate, changes }: { routes: Routes; gate: Gate; changes: Changes }): Visits {
  const open = new Map<string, Set<Visit>>();
  // For HTTP/2, this closes only the request's own stream.
  const cut = ({ request }: Visit): void => void request.socket.destroy();
  const closedOnes = (): [string, Set<Visit>][] => [...open].filter(([id]) => !isOpen(routes.withId(id)));

  /**
   * Authorizes a request again, and disconnects it on failure. It is also disconnected if the visitor's identity or
   * role has changed, because the app still trusts the headers that it first got.
   */
  async function recheck(route: Route | undefined, visit: Visit): Promise<void> {
    const before = await visit.admission?.catch(() => undefined);
    if (visit.admission && !before) return;
    const now = route && !isGone(route) && (await gate.admit(route, visit.request).catch(() => undefined));
    if (!now || `${now.identity}` !== `${before?.identity}`) cut(visit);
  }

  async function recheckAll(only?: string): Promise<void> {
    const concerned = closedOnes().filter(([id]) => (only ?? id) === id);
    await Promise.all(
      concerned.flatMap(([id, visits]) => [...visits].map((visit) => recheck(routes.withId(id), visit))),
    );
  }

  routes.onChange(recheckAll);
  for (const topic of ['access', 'account'] as const) changes.subscribe(topic, () => recheckAll());
  setInterval(() => {
    for (const [id, visits] of closedOnes()) {
      const goneAt = changes.isCurrent() ? (routes.withId(id)?.goneAt ?? 0) : 0;
      for (const visit of visits) if (Math.min(visit.until, goneAt) <= Date.now()) cut(visit);
    }
  }, EXPIRY_CHECK_MS).unref();

  return {
    watch({ id }, request, response, admission) {
      if (request.socket.destroyed) return;
      const visit: Visit = { request, admission, until: Number.POSITIVE_INFINITY };
      const visits = open.get(id) ?? new Set();
      open.set(id, visits.add(visit));
      admission?.then(
        (admitted) => Object.assign(visit, { until: admitted?.until ?? visit.until }),
        () => {},
      );
      onceOver(request, response, () => {
        if (visits.delete(visit) && visits.size === 0) open.delete(id);
      });
    },
  };
}
