import { randomBytes } from 'node:crypto';
import type { IncomingMessage } from 'node:http';
import { createServer, type Server } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Limits } from '../../config/limits.js';
import type { Forwarding } from '../http/proxy-headers.js';
import { workerOf } from '../listeners/internal-listener.js';
import type { RouteLocator } from '../routing/route-locator.js';
import type { Route, RouteTable, SiteRoute } from '../routing/route-table.js';
import type { FileResponse } from '../static/resolve-request.js';
import { type CacheInvalidation, responseCacheKey, type Scheme, type WorkerSettings } from './messages.js';
import { type EdgeWorker, type EdgeWorkerOptions, startEdgeWorker } from './worker-process.js';

const RESTART_MS = 500;

/** A pool of worker processes, which are given connections round-robin. */
export interface WorkerPool extends Record<Scheme, Server> {
  /** Lets the worker that forwarded this request cache the response, if that is safe. */
  onCacheHit(request: IncomingMessage, site: SiteRoute, answer: FileResponse): void;
  /** Stops the workers, and gives responses in progress a few seconds to finish. */
  close(): Promise<void>;
}

interface Options extends EdgeWorkerOptions, Omit<WorkerSettings, 'number' | 'ticketKeys'> {
  count: number;
  routes: RouteTable;
  locator: RouteLocator;
  forwarding: Forwarding;
}

const isPublicWithoutExpiry = (route: Route | undefined): boolean =>
  route?.public === true && route.goneAt === Number.POSITIVE_INFINITY;

/**
 * Divides the connection limits equally among the workers. This works even for per-address limits, because round-robin
 * spreads each address's connections about evenly.
 */
function limitsPerWorker(limits: Limits, count: number): Limits {
  const shared = (['httpConnections', 'httpAddressConnections', 'tlsHandshakes'] as const).map((name) => [
    name,
    Math.ceil(limits[name] / count),
  ]);
  return { ...limits, ...Object.fromEntries(shared) };
}

export async function startWorkerPool(options: Options): Promise<WorkerPool> {
  const { count, data, storage, logLevel, trustedProxies, balancers, fallback, routes, locator, forwarding, log } =
    options;
  const common = {
    data,
    storage,
    logLevel,
    trustedProxies,
    balancers,
    fallback,
    limits: limitsPerWorker(options.limits, count),
    ticketKeys: randomBytes(48).toString('hex'),
  };
  const workers: EdgeWorker[] = [];
  /** The sites for which a worker may have a cached response or a download in progress. */
  const cachedSites = new Set<string>();
  let [nextWorker, closed] = [0, false];

  async function keepRunning(number: number): Promise<void> {
    while (!closed) {
      const worker = startEdgeWorker({ ...common, number }, options);
      workers[number] = worker;
      await worker.ended;
      if (closed) return;
      log.error({ worker: number }, 'a worker ended; starting another');
      await sleep(RESTART_MS);
    }
  }

  function createAcceptor(scheme: Scheme): Server {
    return createServer({ pauseOnConnect: true, noDelay: true }, (socket) => {
      const up = workers.filter((worker) => worker.isUp());
      socket.on('error', () => {});
      if (up.length === 0) socket.destroy();
      else up[nextWorker++ % up.length]?.send({ type: 'connection', scheme }, socket);
    });
  }

  /** Invalidates the workers' caches, and waits for each to confirm. A worker that is not up has nothing cached. */
  async function invalidate(invalidation: CacheInvalidation): Promise<void> {
    await Promise.all(
      workers
        .filter((worker) => worker.isUp())
        .map((worker) => worker.sendAndWait({ type: 'forget', ...invalidation })),
    );
  }

  routes.onChange(async (id) => {
    const sites = id === undefined ? [...cachedSites] : cachedSites.has(id) ? [id] : [];
    const closedSites = sites.filter((each) => !isPublicWithoutExpiry(routes.getById(each)));
    if (sites.length > 0) await invalidate({ sites, closed: closedSites });
    // Remove a site from `cachedSites` only after the workers confirm. Otherwise a second notification of the same
    // change would find nothing to invalidate, and finish while workers still served the site. Check each site again,
    // since it may have become public meanwhile.
    for (const each of closedSites) if (!isPublicWithoutExpiry(routes.getById(each))) cachedSites.delete(each);
  });
  locator.onChange(() => invalidate({ sites: undefined, closed: [] }));

  const running = Array.from({ length: count }, (_, number) => keepRunning(number));
  const [http, https] = [createAcceptor('http'), createAcceptor('https')];
  async function close(): Promise<void> {
    closed = true;
    for (const server of [http, https]) server.close();
    await Promise.all([
      ...workers.map((worker) => worker.started.then(() => worker.sendAndWait({ type: 'stop' }))),
      ...running,
    ]);
  }
  await Promise.all(workers.map(({ started }) => started));
  if (!workers.every((worker) => worker.isUp())) {
    await close();
    throw new Error('A worker could not start.');
  }

  return {
    http,
    https,
    close,
    onCacheHit(request, site, answer) {
      const worker = workers[workerOf(request) ?? -1];
      // A site with statistics is not cached in workers, because only the server process counts page views, and it
      // would never see the requests.
      if (!worker?.isUp() || !isPublicWithoutExpiry(site) || site.services.stats !== 'off') return;
      cachedSites.add(site.id);
      worker.send({ type: 'repeat', key: responseCacheKey(request, forwarding), siteId: site.id, answer });
    },
  };
}
