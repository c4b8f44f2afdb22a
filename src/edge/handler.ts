import type { IncomingMessage, ServerResponse } from 'node:http';
import Koa, { type Context, type Middleware } from 'koa';
import type { Logger } from 'pino';
import { isName } from '../apps/names.js';
import { isPreviewName } from '../apps/preview-name.js';
import type { Addresses } from '../lib/addresses.js';
import { reportable } from '../lib/report.js';
import type { AppProxy } from './app-proxy.js';
import type { Forwarding } from './forwarded.js';
import type { Gate } from './gate.js';
import { hostOf, isBareDomain, subdomainOf } from './hosts.js';
import type { MachineProxy } from './machine-proxy.js';
import { type Notice, sendNotice } from './notice.js';
import type { Route, Routes } from './routes.js';
import type { SendFile } from './send-file.js';
import type { StaticSites } from './static-sites.js';

export type Handler = (request: IncomingMessage, response: ServerResponse) => void;

export interface HandlerOptions {
  routes: Routes;
  sites: StaticSites;
  sendFile: SendFile;
  toMachine: MachineProxy;
  toApp: AppProxy;
  admits: Gate;
  forwarding: Forwarding;
  /** Answers on the bare domain. */
  api: Middleware;
  /** Answers under /llm there. */
  toLlm: Handler;
  addresses: Addresses;
  log: Logger;
}

/** Something private gets the same page as a name that does not exist. */
function nothingHere(host: string, route: Route | undefined, addresses: Addresses): Notice {
  const name = subdomainOf(host, addresses.domain);
  if (name !== undefined && isPreviewName(name)) {
    const text = route
      ? 'If it is yours, see why:'
      : "A private one needs its owner's token. To open one of yours to everyone:";
    const command = `${addresses.ssh()}${route ? 'logs' : 'share public'} ${name}`;
    return {
      status: 404,
      title: route ? `${name} has nothing deployed yet` : `There is no preview named ${name}`,
      text,
      command,
    };
  }
  if (name === undefined || !isName(name)) {
    return {
      status: 404,
      title: 'There is no site here',
      text: `Sites on this server have addresses like ${addresses.url('NAME')}.`,
    };
  }
  return {
    status: 404,
    title: route ? `${name} has nothing deployed yet` : `There is no site named ${name}`,
    text: route
      ? 'If it is yours, push to it:'
      : `Check the spelling. Something private needs its owner's token, or 'share public ${name}'. To put a site up:`,
    command: `git push ${addresses.remote(name)} HEAD`,
  };
}

export function createHandler({
  routes,
  sites,
  sendFile,
  toMachine,
  toApp,
  admits,
  forwarding,
  api,
  toLlm,
  addresses,
  log,
}: HandlerOptions): Handler {
  const { domain } = addresses;
  const routeFor = (host: string): Route | undefined => routes.get(subdomainOf(host, domain) ?? '');
  const mustUpgrade = (request: IncomingMessage): boolean => domain !== 'localhost' && !forwarding.isSecure(request);

  function fail(request: IncomingMessage, response: ServerResponse, error: unknown): void {
    const { message, fix = '' } = reportable(error, log);
    if (response.headersSent) response.destroy();
    else sendNotice(request, response, { status: 500, title: message, text: fix });
  }

  async function dispatch(context: Context): Promise<void> {
    const { req: request, res: response } = context;
    const host = hostOf(request);
    const bare = isBareDomain(host, domain);
    const route = routeFor(host);
    if (mustUpgrade(request) && (route || bare) && !(bare && context.path === '/healthz')) {
      context.status = 308;
      return context.set('location', addresses.url(route?.name) + (context.url.startsWith('/') ? context.url : '/'));
    }
    if (bare) return api(context, async () => {});
    context.respond = false;
    if (route && !route.public && !(await admits(route, request)))
      return sendNotice(request, response, nothingHere(host, undefined, addresses));
    if (route?.kind === 'machine') return toMachine(route, request, response);
    if (route?.kind === 'app') return toApp(route, request, response);
    if (!route?.manifest) return sendNotice(request, response, nothingHere(host, route, addresses));
    return sites.serve({ ...route, manifest: route.manifest }, host, request, response);
  }

  const koa = new Koa().use((context) =>
    dispatch(context).catch((error: unknown) => {
      context.respond = false;
      fail(context.req, context.res, error);
    }),
  );
  // What is left for Koa to report is clients going away.
  koa.on('error', (error: Error) => log.debug({ reason: error.message }, 'an HTTP connection failed'));
  const handleWithKoa = koa.callback();

  // Most requests repeat an earlier one. They skip routing, rules and Koa's context, and share only the sending.
  // A public machine or app has nothing to decide either.
  return (request, response) => {
    const route = routeFor(hostOf(request));
    if (!route && request.url?.startsWith('/llm/') && isBareDomain(hostOf(request), domain) && !mustUpgrade(request))
      return toLlm(request, response);
    const direct = route?.public && !mustUpgrade(request) ? route : undefined;
    if (direct?.kind === 'machine') return toMachine(direct, request, response);
    if (direct?.kind === 'app') return toApp(direct, request, response);
    const known = direct?.kind === 'site' ? sites.recall(direct, request) : undefined;
    if (known) sendFile(request, response, known).catch((error: unknown) => fail(request, response, error));
    else void handleWithKoa(request, response);
  };
}
