import type { IncomingMessage, ServerResponse } from 'node:http';
import Koa, { type Context, type Middleware } from 'koa';
import type { Logger } from 'pino';
import { isName } from '../apps/names.js';
import { isPreviewName } from '../apps/preview-name.js';
import type { Addresses } from '../lib/addresses.js';
import { reportable } from '../lib/report.js';
import { faultStatus } from '../lib/statuses.js';
import { ASSETS_PATH, type SendAsset } from '../pages/assets.js';
import type { Challenges } from '../tls/challenges.js';
import type { AppProxy } from './app-proxy.js';
import { type Arrival, type Entrance, OWN_PATH } from './entrance.js';
import { type Forwarding, OPEN_PASSAGE, type Passage } from './forwarded.js';
import type { Admission, Gate } from './gate.js';
import { EXPIRED, nothingDeployed, nothingHere, TAKEN_DOWN } from './gate-pages.js';
import { hostOf, isBareDomain, subdomainOf } from './hosts.js';
import { isUnder, type Location, type Locator } from './locate.js';
import type { MachineProxy } from './machine-proxy.js';
import { NOT_FOUND, sendNotice } from './notice.js';
import type { Pace } from './pace.js';
import type { FileAnswer } from './resolve.js';
import { isGone, type SiteRoute } from './routes.js';
import { isLong, type SendFile } from './send-file.js';
import type { StaticSites } from './static-sites.js';
import type { Visits } from './visits.js';

export const CHALLENGE_PATH = '/.well-known/acme-challenge/';

const SERVICE = /^\/_berth\/(kv|proxy|stats)(?:\/([^?]*))?(?:\?|$)/;

/** Handles a request to one of a site's services (kv, proxy or stats). `path` is the part after the service's name. */
export type SiteApi = (
  call: { site: SiteRoute; name: string; path: string; prefix: string; admission: Admission | undefined },
  context: Context,
) => Promise<void>;

export type Handler = (request: IncomingMessage, response: ServerResponse) => void;

export interface HandlerOptions {
  locator: Locator;
  sites: StaticSites;
  sendFile: SendFile;
  toMachine: MachineProxy;
  toApp: AppProxy;
  gate: Gate;
  entrance: Entrance;
  visits: Visits;
  pace: Pace;
  forwarding: Forwarding;
  challenges: Challenges | undefined;
  /** Handles requests to the bare domain. */
  api: Middleware;
  /** Handles requests under /llm on the bare domain. */
  toLlm: Handler;
  siteApi: SiteApi;
  sendAsset: SendAsset;
  /** Called each time a public file is served from the response cache. */
  onRepeat: ((request: IncomingMessage, site: SiteRoute, answer: FileAnswer) => void) | undefined;
  addresses: Addresses;
  log: Logger;
}

/**
 * Creates the edge's top-level handler. It routes each request to an ACME challenge, the API, the LLM proxy, a site, an
 * app or a machine, and checks access to whatever is not public.
 */
export function createHandler(options: HandlerOptions): Handler {
  const { locator, sites, sendFile, toMachine, toApp, gate, entrance, visits, forwarding, challenges } = options;
  const { api, toLlm, siteApi, sendAsset, onRepeat, pace, addresses, log } = options;
  const { domain } = addresses;
  const mustUpgrade = (request: IncomingMessage): boolean => domain !== 'localhost' && !forwarding.isSecure(request);

  function fail(request: IncomingMessage, response: ServerResponse, error: unknown): void {
    const problem = reportable(error, log);
    if (response.headersSent) response.destroy();
    else
      sendNotice(request, response, { status: faultStatus(problem), title: problem.message, text: problem.fix ?? '' });
  }

  /** Sends a redirect that browsers must not cache, so that a domain can be reassigned later. */
  function redirect(response: ServerResponse, location: string): void {
    response.writeHead(308, { location, 'cache-control': 'no-cache', 'content-length': 0 }).end();
  }

  /** Serves Berth's reserved paths, which behave the same whether the name is public, private or unused. */
  async function serveOwn(arrival: Arrival): Promise<void> {
    const { path, request, response } = arrival;
    if (path.startsWith(ASSETS_PATH) && (await sendAsset(path.slice(ASSETS_PATH.length), request, response))) return;
    return entrance.serve(arrival);
  }

  async function pass({ route, prefix, keepPath }: Location, host: string, context: Context): Promise<void> {
    const { req: request, res: response } = context;
    const path = context.url.slice(prefix.length);
    const arrival = { route, host, prefix, path, request, response };
    if (prefix && !path.startsWith('/') && !keepPath) return redirect(response, `${prefix}/${path}`);
    const [, service, within = ''] = SERVICE.exec(path) ?? [];
    if (path.startsWith(OWN_PATH) && !service) return serveOwn(arrival);
    const admitting = route.public ? undefined : gate.admit(route, request);
    if (!isGone(route)) visits.watch(route, request, response, admitting);
    const admission = await admitting;
    if (admitting && !admission) return entrance.turnAway(arrival);

    if (isGone(route)) return sendNotice(request, response, route.goneAt === 0 ? TAKEN_DOWN : EXPIRED);

    if (service) {
      if (route.kind !== 'site') return sendNotice(request, response, NOT_FOUND);
      const visitor = admission ?? (await gate.admit(route, request));
      context.respond = true;
      return siteApi({ site: route, name: service, path: within, prefix, admission: visitor }, context);
    }

    const stripped = keepPath ? '' : prefix;
    request.url = context.url.slice(stripped.length);
    const headers = [...(admission?.identity ?? []), ...(stripped ? ['x-forwarded-prefix', stripped] : [])];
    const passage: Passage = { headers, isPrivate: !route.public };
    if (route.kind === 'machine') return toMachine(route, request, response, passage);
    if (route.kind === 'app') return toApp(route, request, response, passage);
    if (!route.manifest) return sendNotice(request, response, nothingDeployed(route.name, addresses));
    return sites.serve({ ...route, manifest: route.manifest }, { host, stripped }, request, response);
  }

  async function dispatch(context: Context): Promise<void> {
    const { req: request, res: response, url } = context;
    const host = hostOf(request);
    const bare = isBareDomain(host, domain);
    if (bare && (!mustUpgrade(request) || context.path === '/healthz')) return api(context, async () => {});
    context.respond = false;
    const location = locator.locate(host, url);
    const name = subdomainOf(host, domain) ?? '';
    // From here on, an unused but valid name must get the same responses as a private one.
    if (!bare && !location && !isName(name) && !isPreviewName(name))
      return sendNotice(request, response, nothingHere(undefined, addresses));
    const path = url.startsWith('/') ? url : '/';
    if (location?.redirect) {
      const { redirect: to, prefix, keepPath } = location;
      const seen = keepPath ? path : path.slice(prefix.length);
      const origin = addresses.origin(to.host, domain !== 'localhost' || forwarding.isSecure(request));
      return redirect(response, origin + (to.keep_path && isUnder(seen, to.path) ? seen : to.path + seen));
    }
    if (mustUpgrade(request)) return redirect(response, addresses.origin(bare ? domain : host) + path);
    if (location) return pass(location, host, context);
    const arrival = { route: undefined, host, prefix: '', path, request, response };
    if (path.startsWith(OWN_PATH) && !SERVICE.test(path)) return serveOwn(arrival);
    gate.checkInTouch();
    entrance.turnAway(arrival);
  }

  const koa = new Koa().use((context) =>
    dispatch(context).catch((error: unknown) => {
      context.respond = false;
      fail(context.req, context.res, error);
    }),
  );
  // `dispatch` handles its own errors, so Koa reports only client disconnects.
  koa.on('error', (error: Error) => log.debug({ reason: error.message }, 'an HTTP connection failed'));
  const handleWithKoa = koa.callback();

  /**
   * The fast path for a public route with no prefix. It needs no access check, and a site's response is usually cached,
   * so Koa is skipped where possible.
   */
  function passAtOnce({ route }: Location, host: string, request: IncomingMessage, response: ServerResponse): unknown {
    if (route.kind === 'site') {
      const known = sites.recall(route, host, request);
      if (!known || isLong(known)) pace.watch(request, response);
      if (!known) return handleWithKoa(request, response);
      if (isLong(known)) visits.watch(route, request, response);
      onRepeat?.(request, route, known);
      return sendFile(request, response, known).catch((error: unknown) => fail(request, response, error));
    }
    pace.watch(request, response);
    visits.watch(route, request, response);
    return route.kind === 'app'
      ? toApp(route, request, response, OPEN_PASSAGE)
      : toMachine(route, request, response, OPEN_PASSAGE);
  }

  return (request, response) => {
    const [host, url = ''] = [hostOf(request), request.url];
    // Handle ACME challenges before any tenant's route, which could otherwise swallow a challenge or answer one.
    if (challenges && url.startsWith(CHALLENGE_PATH)) {
      const answer = challenges.httpAnswer(host, url.slice(CHALLENGE_PATH.length));
      if (answer === undefined) return sendNotice(request, response, NOT_FOUND);
      return void response.writeHead(200, { 'content-type': 'text/plain', 'cache-control': 'no-store' }).end(answer);
    }
    const location = mustUpgrade(request) ? undefined : locator.locate(host, url);
    if (
      location?.route.public &&
      !location.prefix &&
      !location.redirect &&
      !isGone(location.route) &&
      !url.startsWith(OWN_PATH)
    )
      return void passAtOnce(location, host, request, response);
    pace.watch(request, response);
    if (url.startsWith('/llm/') && isBareDomain(host, domain) && !mustUpgrade(request)) return toLlm(request, response);
    void handleWithKoa(request, response);
  };
}
