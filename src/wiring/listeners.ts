import type { Server } from 'node:net';
import type { SecureContext } from 'node:tls';
import type { Forwarding } from '../edge/forwarded.js';
import type { Handler, HandlerOptions } from '../edge/handler.js';
import { createListeners } from '../edge/listeners.js';
import type { Locator } from '../edge/locate.js';
import type { Pace } from '../edge/pace.js';
import type { Routes } from '../edge/routes.js';
import { startPool } from '../edge/workers/pool.js';
import { openWorkersDoor } from '../edge/workers/socket.js';
import type { Config } from '../lib/config.js';
import type { Parts } from './domains.js';

/** What takes HTTP connections: this process, or workers in front of it. */
export async function openListeners(
  { domain, data, storage, logLevel, workers: count }: Config,
  parts: Parts & { routes: Routes; locator: Locator; forwarding: Forwarding; pace: Pace },
  handlerWith: (onRepeat: HandlerOptions['onRepeat']) => Handler,
): Promise<{ http: Server; https: Server; close(): Promise<void> }> {
  const { certificates, locator } = parts;
  const { chain: cert, key } = await certificates.ca.issue(domain);
  // An unknown name gets the bare domain's certificate: anyone can invent names, and each would cost an issue.
  const contextFor = (host: string): Promise<SecureContext> =>
    certificates.contextFor(locator.knows(host) ? host : domain);
  const secure = { ...parts, contextFor, fallback: { cert, key } };
  if (count === 0) return createListeners({ ...secure, handler: handlerWith(undefined) });

  const pool = await startPool({ ...secure, count, data, storage, logLevel });
  const backDoor = await openWorkersDoor({ ...parts, data, handler: handlerWith(pool.onRepeat) }).catch(
    async (error: unknown) => {
      await pool.close();
      throw error;
    },
  );
  return { ...pool, close: () => pool.close().then(backDoor.close) };
}
