import type { IncomingMessage, ServerResponse } from 'node:http';
import Koa, { type Context, type Middleware } from 'koa';
import type { Logger } from 'pino';
import type { Addresses } from '../config/addresses.js';
import { isValidName } from '../core/apps/names.js';
import { isPreviewName } from '../core/apps/preview-name.js';
import { serverErrorStatusOf } from '../lib/errors.js';
import { toUserError } from '../lib/user-errors.js';
import type { ChallengeStore } from '../services/tls/acme-challenges.js';
import { ASSETS_PATH, type SendAsset } from '../web/assets.js';
import { noSuchSitePage, nothingDeployedPage, SITE_EXPIRED, SITE_TAKEN_DOWN } from './auth/access-pages.js';
import type { ActiveRequests } from './auth/active-requests.js';
import type { Authorization, Authorizer } from './auth/authorizer.js';
import { type LoginFlow, RESERVED_PATH, type SiteLoginRequest } from './auth/login-flow.js';
import { hostOf, isBareDomain, subdomainOf } from './http/host-header.js';
import { NOT_FOUND, sendNotice } from './http/notice-page.js';
import { type Forwarding, type ProxyOptions, PUBLIC_PROXY_OPTIONS } from './http/proxy-headers.js';
import type { SlowClientGuard } from './http/slow-client-guard.js';
import type { AppProxy } from './proxy/app-proxy.js';
import type { MachineProxy } from './proxy/machine-proxy.js';
import { isUnderPath, type RouteLocation, type RouteLocator } from './routing/route-locator.js';
import { isGone, type SiteRoute } from './routing/route-table.js';
import type { FileResponse } from './static/resolve-request.js';
import { isLargeDownload, type SendFile } from './static/send-file.js';
import type { StaticSites } from './static/static-sites.js';

export const ACME_CHALLENGE_PATH = '/.well-known/acme-challenge/';

const SITE_SERVICE_PATH = /^\/_berth\/(kv|proxy|stats)(?:\/([^?]*))?(?:\?|$)/;

/** Handles a request to one of a site's services (kv, proxy or stats). `path` is the part after the service's name. */
export type SiteApi = (
  call: { site: SiteRoute; name: string; path: string; prefix: string; authorization: Authorization | undefined },
  context: Context,
) => Promise<void>;

export type HttpHandler = (request: IncomingMessage, response: ServerResponse) => void;

export interface RequestRouterOptions {
  locator: RouteLocator;
  sites: StaticSites;
  sendFile: SendFile;
  proxyToMachine: MachineProxy;
  proxyToApp: AppProxy;
  authorizer: Authorizer;
  loginFlow: LoginFlow;
  activeRequests: ActiveRequests;
  slowClients: SlowClientGuard;
  forwarding: Forwarding;
  challenges: ChallengeStore | undefined;
  /** Handles requests to the bare domain. */
  api: Middleware;
  /** Handles requests under /llm on the bare domain. */
  proxyToLlm: HttpHandler;
  siteApi: SiteApi;
  sendAsset: SendAsset;
  /** Called each time a public file is served from the response cache. */
  onCacheHit: ((request: IncomingMessage, site: SiteRoute, answer: FileResponse) => void) | undefined;
  addresses: Addresses;
  log: Logger;
}

/**
 * Creates the edge's top-level handler. It routes each request to an ACME challenge, the API, the LLM proxy, a site, an
 * app or a machine, and checks access to whatever is not public.
 */
export function createRequestRouter(options: RequestRouterOptions): HttpHandler {
  const {
    locator,
    sites,
    sendFile,
    proxyToMachine,
    proxyToApp,
    authorizer,
    loginFlow,
    activeRequests,
    forwarding,
    challenges,
  } = options;
  const { api, proxyToLlm, siteApi, sendAsset, onCacheHit, slowClients, addresses, log } = options;
  const { domain } = addresses;
  const needsHttpsRedirect = (request: IncomingMessage): boolean =>
    domain !== 'localhost' && !forwarding.isSecure(request);

  function fail(request: IncomingMessage, response: ServerResponse, error: unknown): void {
    const problem = toUserError(error, log);
    if (response.headersSent) response.destroy();
    else
      sendNotice(request, response, {
        status: serverErrorStatusOf(problem),
        title: problem.message,
        text: problem.fix ?? '',
      });
  }

  /**
   * Sends a permanent redirect that browsers must not cache, so that the domain can later be pointed somewhere else.
   */
  function redirect(response: ServerResponse, location: string): void {
    response.writeHead(308, { location, 'cache-control': 'no-cache', 'content-length': 0 }).end();
  }

  /** Serves Berth's reserved paths, which behave the same whether the name is public, private or unused. */
  async function serveReservedPath(visit: SiteLoginRequest): Promise<void> {
    const { path, request, response } = visit;
    if (path.startsWith(ASSETS_PATH) && (await sendAsset(path.slice(ASSETS_PATH.length), request, response))) return;
    return loginFlow.serve(visit);
  }

  async function serveRoute({ route, prefix, keepPath }: RouteLocation, host: string, context: Context): Promise<void> {
    const { req: request, res: response } = context;
    const path = context.url.slice(prefix.length);
    const visit = { route, host, prefix, path, request, response };
    if (prefix && !path.startsWith('/') && !keepPath) return redirect(response, `${prefix}/${path}`);
    const [, service, servicePath = ''] = SITE_SERVICE_PATH.exec(path) ?? [];
    if (path.startsWith(RESERVED_PATH) && !service) return serveReservedPath(visit);
    const authorizing = route.public ? undefined : authorizer.authorize(route, request);
    if (!isGone(route)) activeRequests.watch(route, request, response, authorizing);
    const authorization = await authorizing;
    if (authorizing && !authorization) return loginFlow.deny(visit);

    if (isGone(route)) return sendNotice(request, response, route.goneAt === 0 ? SITE_TAKEN_DOWN : SITE_EXPIRED);

    if (service) {
      if (route.kind !== 'site') return sendNotice(request, response, NOT_FOUND);
      const visitor = authorization ?? (await authorizer.authorize(route, request));
      context.respond = true;
      return siteApi({ site: route, name: service, path: servicePath, prefix, authorization: visitor }, context);
    }

    const stripped = keepPath ? '' : prefix;
    request.url = context.url.slice(stripped.length);
    const headers = [...(authorization?.identityHeaders ?? []), ...(stripped ? ['x-forwarded-prefix', stripped] : [])];
    const proxyOptions: ProxyOptions = { headers, isPrivate: !route.public };
    if (route.kind === 'machine') return proxyToMachine(route, request, response, proxyOptions);
    if (route.kind === 'app') return proxyToApp(route, request, response, proxyOptions);
    if (!route.manifest) return sendNotice(request, response, nothingDeployedPage(route.name, addresses));
    return sites.serve({ ...route, manifest: route.manifest }, { host, stripped }, request, response);
  }

  async function dispatch(context: Context): Promise<void> {
    const { req: request, res: response, url } = context;
    const host = hostOf(request);
    const isBare = isBareDomain(host, domain);
    if (isBare && (!needsHttpsRedirect(request) || context.path === '/healthz')) return api(context, async () => {});
    context.respond = false;
    const location = locator.locate(host, url);
    const name = subdomainOf(host, domain) ?? '';
    // From here on, a valid name that nobody uses must get the same responses as a private site, so that strangers
    // cannot discover private names.
    if (!isBare && !location && !isValidName(name) && !isPreviewName(name))
      return sendNotice(request, response, noSuchSitePage(undefined, addresses));
    const path = url.startsWith('/') ? url : '/';
    if (location?.redirect) {
      const { redirect: to, prefix, keepPath } = location;
      const visiblePath = keepPath ? path : path.slice(prefix.length);
      const origin = addresses.origin(to.host, domain !== 'localhost' || forwarding.isSecure(request));
      return redirect(
        response,
        origin + (to.keep_path && isUnderPath(visiblePath, to.path) ? visiblePath : to.path + visiblePath),
      );
    }
    if (needsHttpsRedirect(request)) return redirect(response, addresses.origin(isBare ? domain : host) + path);
    if (location) return serveRoute(location, host, context);
    const visit = { route: undefined, host, prefix: '', path, request, response };
    if (path.startsWith(RESERVED_PATH) && !SITE_SERVICE_PATH.test(path)) return serveReservedPath(visit);
    authorizer.assertCurrent();
    loginFlow.deny(visit);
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
   * Serves a public route that is mounted at the root of its host. Such a request needs no access check, and a site's
   * response is usually cached, so Koa is skipped where possible, for speed.
   */
  function serveFastPath(
    { route }: RouteLocation,
    host: string,
    request: IncomingMessage,
    response: ServerResponse,
  ): unknown {
    if (route.kind === 'site') {
      const cached = sites.getCached(route, host, request);
      if (!cached || isLargeDownload(cached)) slowClients.watch(request, response);
      if (!cached) return handleWithKoa(request, response);
      if (isLargeDownload(cached)) activeRequests.watch(route, request, response);
      onCacheHit?.(request, route, cached);
      return sendFile(request, response, cached).catch((error: unknown) => fail(request, response, error));
    }
    slowClients.watch(request, response);
    activeRequests.watch(route, request, response);
    return route.kind === 'app'
      ? proxyToApp(route, request, response, PUBLIC_PROXY_OPTIONS)
      : proxyToMachine(route, request, response, PUBLIC_PROXY_OPTIONS);
  }

  return (request, response) => {
    const [host, url = ''] = [hostOf(request), request.url];
    // Handle ACME challenges before routing. Otherwise a tenant's site or app could block a challenge, or answer one
    // and obtain a certificate.
    if (challenges && url.startsWith(ACME_CHALLENGE_PATH)) {
      const answer = challenges.httpAnswer(host, url.slice(ACME_CHALLENGE_PATH.length));
      if (answer === undefined) return sendNotice(request, response, NOT_FOUND);
      return void response.writeHead(200, { 'content-type': 'text/plain', 'cache-control': 'no-store' }).end(answer);
    }
    const location = needsHttpsRedirect(request) ? undefined : locator.locate(host, url);
    if (
      location?.route.public &&
      !location.prefix &&
      !location.redirect &&
      !isGone(location.route) &&
      !url.startsWith(RESERVED_PATH)
    )
      return void serveFastPath(location, host, request, response);
    slowClients.watch(request, response);
    if (url.startsWith('/llm/') && isBareDomain(host, domain) && !needsHttpsRedirect(request))
      return proxyToLlm(request, response);
    void handleWithKoa(request, response);
  };
}
