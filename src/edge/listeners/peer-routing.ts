import type { IncomingMessage } from 'node:http';
import type { Addresses } from '../../config/addresses.js';
import type { Limits } from '../../config/limits.js';
import type { Cluster } from '../../storage/peers/cluster.js';
import { ASSETS_PATH } from '../../web/assets.js';
import { RESERVED_PATH } from '../auth/login-flow.js';
import { hostOf, isBareDomain } from '../http/host-header.js';
import type { SlowClientGuard } from '../http/slow-client-guard.js';
import { createUpstream } from '../proxy/connection-pool.js';
import { ACME_CHALLENGE_PATH, type HttpHandler } from '../request-router.js';
import type { RouteLocator } from '../routing/route-locator.js';
import { createInternalProxy } from './internal-proxy.js';

/** Paths on the bare domain that every server handles itself. */
const LOCAL_PATHS = /^\/(llm\/|healthz|metrics)/;

interface Options {
  cluster: Cluster;
  locator: RouteLocator;
  slowClients: SlowClientGuard;
  addresses: Addresses;
  limits: Limits;
}

/**
 * Creates a handler that sends each request to the right one of several servers. Requests for apps and machines go to
 * the main server. Requests that run a command or count against a rate limit go to the leader, so that each limit is
 * counted in one place. The rest (files and LLM calls) are handled on this server, by `local`.
 */
export function createPeerRouter(
  { cluster: { membership, peerListener }, locator, slowClients, addresses, limits }: Options,
  local: HttpHandler,
): HttpHandler {
  const proxies = new Map<string, HttpHandler>();

  /** Returns the address of the server to forward a request to, or undefined to handle it here. */
  function peerFor(request: IncomingMessage): string | undefined {
    const [host, url = ''] = [hostOf(request), request.url];
    if (url.startsWith(ASSETS_PATH) || url.startsWith(ACME_CHALLENGE_PATH)) return undefined;
    if (isBareDomain(host, addresses.domain)) return LOCAL_PATHS.test(url) ? undefined : membership.leaderAddress();
    const location = locator.locate(host, url);
    if (url.startsWith(RESERVED_PATH, location?.prefix.length)) return membership.leaderAddress();
    if (!location || location.route.kind === 'site') return undefined;
    // Forward a request for a private app or machine only if the main server is healthy. A forwarding error would
    // reveal to a stranger that the name exists.
    return membership.mainAddress(location.route.public ? undefined : 'sound');
  }

  function createProxyTo(address: string): HttpHandler {
    const upstream = createUpstream({
      connect: (_, done) =>
        peerListener.dial(address, 'http').then(
          (socket) => done(null, socket),
          (error: Error) => done(error, null),
        ),
    });
    const proxy = createInternalProxy(upstream, { limits });
    proxies.set(address, proxy);
    return proxy;
  }

  return (request, response) => {
    const address = peerFor(request);
    if (address === undefined) return local(request, response);
    slowClients.watch(request, response);
    (proxies.get(address) ?? createProxyTo(address))(request, response);
  };
}
