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

/** What each server answers for itself on the bare domain. */
const OWN_ROUTES = /^\/(llm\/|healthz|metrics)/;

interface Options {
  cluster: Cluster;
  locator: Locator;
  pace: Pace;
  addresses: Addresses;
  limits: Limits;
}

/**
 * Passes requests for apps and machines to the main server. Those that run a command or count against a rate limit go to
 * the leader, which makes the limits global. The rest, which is files and LLM calls, is left to `local`.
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
    // A failure to pass it on would show a stranger that a private name exists.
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
