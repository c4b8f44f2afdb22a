import type { Server } from 'node:net';
import type { SecureContext } from 'node:tls';
import type { Config } from '../config/config.js';
import type { Forwarding } from '../edge/http/proxy-headers.js';
import type { SlowClientGuard } from '../edge/http/slow-client-guard.js';
import { createHttpListeners } from '../edge/listeners/listeners.js';
import type { HttpHandler, RequestRouterOptions } from '../edge/request-router.js';
import type { RouteLocator } from '../edge/routing/route-locator.js';
import type { RouteTable } from '../edge/routing/route-table.js';
import { startWorkerPool } from '../edge/workers/worker-pool.js';
import { openWorkerSocket } from '../edge/workers/worker-socket.js';
import type { Parts } from './domains.js';

/** What takes HTTP connections: this process, or workers in front of it. */
export async function openListeners(
  { domain, data, storage, logLevel, workers: count }: Config,
  parts: Parts & { routes: RouteTable; locator: RouteLocator; forwarding: Forwarding; slowClients: SlowClientGuard },
  handlerWith: (onRepeat: RequestRouterOptions['onCacheHit']) => HttpHandler,
): Promise<{ http: Server; https: Server; close(): Promise<void> }> {
  const { certificates, locator } = parts;
  const { chain: cert, key } = await certificates.ca.issue(domain);
  // An unknown name gets the bare domain's certificate: anyone can invent names, and each would cost an issue.
  const contextFor = (host: string): Promise<SecureContext> =>
    certificates.contextFor(locator.hasHost(host) ? host : domain);
  const secure = { ...parts, contextFor, fallback: { cert, key } };
  if (count === 0) return createHttpListeners({ ...secure, handler: handlerWith(undefined) });

  const pool = await startWorkerPool({ ...secure, count, data, storage, logLevel });
  const backDoor = await openWorkerSocket({ ...parts, data, handler: handlerWith(pool.onCacheHit) }).catch(
    async (error: unknown) => {
      await pool.close();
      throw error;
    },
  );
  return { ...pool, close: () => pool.close().then(backDoor.close) };
}
