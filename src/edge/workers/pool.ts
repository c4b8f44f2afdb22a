import { randomBytes } from 'node:crypto';
import type { IncomingMessage } from 'node:http';
import { createServer, type Server } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Limits } from '../../lib/limits.js';
import { workerOf } from '../back-door.js';
import type { Forwarding } from '../forwarded.js';
import type { Locator } from '../locate.js';
import type { FileAnswer } from '../resolve.js';
import type { Route, Routes, SiteRoute } from '../routes.js';
import { type Forgetting, repeatKey, type Scheme, type WorkerSettings } from './messages.js';
import { startWorker, type Worker, type WorkerOptions } from './worker.js';

const RESTART_MS = 500;

/** A pool of worker processes, which are given connections round-robin. */
export interface Pool extends Record<Scheme, Server> {
  /** Lets the worker that forwarded this request cache the response, if that is safe. */
  onRepeat(request: IncomingMessage, site: SiteRoute, answer: FileAnswer): void;
  /** Stops the workers, and gives responses in progress a few seconds to finish. */
  close(): Promise<void>;
}

interface Options extends WorkerOptions, Omit<WorkerSettings, 'number' | 'ticketKeys'> {
  count: number;
  routes: Routes;
  locator: Locator;
  forwarding: Forwarding;
}

const staysOpen = (route: Route | undefined): boolean =>
  route?.public === true && route.goneAt === Number.POSITIVE_INFINITY;

/**
 * Divides the connection limits among the workers. Round-robin gives each worker about the same share of any address's
 * connections.
 */
function shareOf(limits: Limits, count: number): Limits {
  const shared = (['httpConnections', 'httpAddressConnections', 'tlsHandshakes'] as const).map((name) => [
    name,
    Math.ceil(limits[name] / count),
  ]);
  return { ...limits, ...Object.fromEntries(shared) };
}

export async function startPool(options: Options): Promise<Pool> {
  const { count, data, storage, logLevel, trustedProxies, balancers, fallback, routes, locator, forwarding, log } =
    options;
  const common = {
    data,
    storage,
    logLevel,
    trustedProxies,
    balancers,
    fallback,
    limits: shareOf(options.limits, count),
    ticketKeys: randomBytes(48).toString('hex'),
  };
  const workers: Worker[] = [];
  /** The sites for which a worker may have a cached response or a download in progress. */
  const handedOut = new Set<string>();
  let [turn, closed] = [0, false];

  async function keepRunning(number: number): Promise<void> {
    while (!closed) {
      const worker = startWorker({ ...common, number }, options);
      workers[number] = worker;
      await worker.ended;
      if (closed) return;
      log.error({ worker: number }, 'a worker ended; starting another');
      await sleep(RESTART_MS);
    }
  }

  function front(scheme: Scheme): Server {
    return createServer({ pauseOnConnect: true, noDelay: true }, (socket) => {
      const up = workers.filter((worker) => worker.isUp());
      socket.on('error', () => {});
      if (up.length === 0) socket.destroy();
      else up[turn++ % up.length]?.tell({ type: 'connection', scheme }, socket);
    });
  }

  /** Invalidates the workers' caches, and waits for each to confirm. A worker that is not up has nothing cached. */
  async function forget(what: Forgetting): Promise<void> {
    await Promise.all(
      workers.filter((worker) => worker.isUp()).map((worker) => worker.ask({ type: 'forget', ...what })),
    );
  }

  routes.onChange(async (id) => {
    const sites = id === undefined ? [...handedOut] : handedOut.has(id) ? [id] : [];
    const shut = sites.filter((each) => !staysOpen(routes.withId(each)));
    if (sites.length > 0) await forget({ sites, closed: shut });
    // Remove sites only after the workers confirm, or a second notification of the same change would not wait for them.
    // Check again, since a site may have become public meanwhile.
    for (const each of shut) if (!staysOpen(routes.withId(each))) handedOut.delete(each);
  });
  locator.onChange(() => forget({ sites: undefined, closed: [] }));

  const running = Array.from({ length: count }, (_, number) => keepRunning(number));
  const [http, https] = [front('http'), front('https')];
  async function close(): Promise<void> {
    closed = true;
    for (const server of [http, https]) server.close();
    await Promise.all([
      ...workers.map((worker) => worker.started.then(() => worker.ask({ type: 'stop' }))),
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
    onRepeat(request, site, answer) {
      const worker = workers[workerOf(request) ?? -1];
      // A site with statistics is not cached, because page views are counted in the server's own process.
      if (!worker?.isUp() || !staysOpen(site) || site.services.stats !== 'off') return;
      handedOut.add(site.id);
      worker.tell({ type: 'repeat', key: repeatKey(request, forwarding), siteId: site.id, answer });
    },
  };
}
