import type { IncomingMessage } from 'node:http';
import type { Cluster } from '../cluster/cluster.js';
import type { Addresses } from '../lib/addresses.js';
import type { Limits } from '../lib/limits.js';
import { ASSETS_PATH } from '../pages/assets.js';
import { OWN_PATH } from './entrance.js';
import { CHALLENGE_PATH, type Handler } from './handler.js';
import { hostOf, isBareDomain } from './hosts.js';
import type { Locator } from './locate.js';
import type { Pace } from './pace.js';
import { passingTo } from './pass-on.js';
import { upstreamBy } from './upstreams.js';

/** Paths on the bare domain that every server handles itself. */
const OWN_ROUTES = /^\/(llm\/|healthz|metrics)/;

interface Options {
  cluster: Cluster;
  locator: Locator;
  pace: Pace;
  addresses: Addresses;
  limits: Limits;
}

/**
 * Creates a handler that sends each request to the right server of a cluster. Requests for apps and machines go to the
 * main server. Requests that run a command or count against a rate limit go to the leader, which makes the limits
 * global. The rest (files and LLM calls) go to `local`.
 */
export function handingOn(
  { cluster: { roster, door }, locator, pace, addresses, limits }: Options,
  local: Handler,
): Handler {
  const passers = new Map<string, Handler>();

  function takerOf(request: IncomingMessage): string | undefined {
    const [host, url = ''] = [hostOf(request), request.url];
    if (url.startsWith(ASSETS_PATH) || url.startsWith(CHALLENGE_PATH)) return undefined;
    if (isBareDomain(host, addresses.domain)) return OWN_ROUTES.test(url) ? undefined : roster.leader();
    const location = locator.locate(host, url);
    if (url.startsWith(OWN_PATH, location?.prefix.length)) return roster.leader();
    if (!location || location.route.kind === 'site') return undefined;
    // Forward a private name only to a healthy main server. A forwarding error would reveal to a stranger that the name
    // exists.
    return roster.main(location.route.public ? undefined : 'sound');
  }

  function passerTo(address: string): Handler {
    const upstream = upstreamBy({
      connect: (_, done) =>
        door.dial(address, 'http').then(
          (socket) => done(null, socket),
          (error: Error) => done(error, null),
        ),
    });
    const passer = passingTo(upstream, { limits });
    passers.set(address, passer);
    return passer;
  }

  return (request, response) => {
    const address = takerOf(request);
    if (address === undefined) return local(request, response);
    pace.watch(request, response);
    (passers.get(address) ?? passerTo(address))(request, response);
  };
}
