import type { Server } from 'node:net';
import type { SecureContext } from 'node:tls';
import type { SlowClientGuard } from '../edge/http/slow-client-guard.js';
import { createHttpListeners } from '../edge/listeners/listeners.js';
import type { HttpHandler, RequestRouterOptions } from '../edge/request-router.js';
import { startWorkerPool } from '../edge/workers/worker-pool.js';
import { openWorkerSocket } from '../edge/workers/worker-socket.js';
import type { ServerContext } from './context.js';
import type { EdgeRouting } from './edge-routing.js';
import type { Services } from './services.js';

/**
 * Creates the function that handles every HTTP request. `onCacheHit` is given only if there are worker processes, which
 * can cache responses.
 */
export type CreateHandler = (onCacheHit: RequestRouterOptions['onCacheHit']) => HttpHandler;

interface Dependencies {
  routing: EdgeRouting;
  certificates: Services['certificates'];
  slowClients: SlowClientGuard;
  createHandler: CreateHandler;
}

/** Creates the HTTP and HTTPS servers. With BERTH_WORKERS, they hand each connection to a worker process. */
export async function openListeners(
  { config, limits, meters, log }: ServerContext,
  { routing, certificates, slowClients, createHandler }: Dependencies,
): Promise<{ http: Server; https: Server; close(): Promise<void> }> {
  const { domain, data, storage, logLevel, trustedProxies, balancers, workers: count } = config;
  const { routes, locator, forwarding } = routing;
  const { chain: cert, key } = await certificates.ca.issue(domain);
  const fallback = { cert, key };
  // An unknown host gets the bare domain's certificate. Otherwise anyone could make the server issue certificates
  // without limit by inventing host names.
  const contextFor = (host: string): Promise<SecureContext> =>
    certificates.contextFor(locator.hasHost(host) ? host : domain);
  if (count === 0)
    return createHttpListeners({
      slowClients,
      contextFor,
      fallback,
      trustedProxies,
      balancers,
      limits,
      meters,
      log,
      handler: createHandler(undefined),
    });

  const pool = await startWorkerPool({
    count,
    routes,
    locator,
    forwarding,
    contextFor,
    storage,
    data,
    logLevel,
    trustedProxies,
    balancers,
    fallback,
    limits,
    meters,
    log,
  });
  const workerSocket = await openWorkerSocket({ data, limits, handler: createHandler(pool.onCacheHit) }).catch(
    async (error: unknown) => {
      await pool.close();
      throw error;
    },
  );
  return { http: pool.http, https: pool.https, close: () => pool.close().then(workerSocket.close) };
}
