/** Messages between the server and its workers. They all use one IPC channel, so they arrive in order. */
import type { IncomingMessage } from 'node:http';
import type { Limits } from '../../config/limits.js';
import type { Meters } from '../../core/quotas/meters.js';
import type { Network } from '../../lib/net/ip-addresses.js';
import type { Pem } from '../../services/tls/secure-context.js';
import { hostOf } from '../http/host-header.js';
import type { Forwarding } from '../http/proxy-headers.js';
import type { FileResponse } from '../static/resolve-request.js';

export type Scheme = 'http' | 'https';

export interface WorkerSettings {
  number: number;
  data: string;
  storage: string;
  logLevel: string;
  trustedProxies: Network[];
  balancers: Network[];
  limits: Limits;
  fallback: Pem;
  /** TLS session ticket keys, in hex. All workers share them, so any worker can resume a session. */
  ticketKeys: string;
}

/** A response that a worker may serve by itself until the site is invalidated. */
export interface CachedResponse {
  key: string;
  siteId: string;
  answer: FileResponse;
}

/**
 * Tells a worker to drop the cached responses of the site ids in `sites`, or of every site if `sites` is undefined. The
 * worker also cancels downloads in progress from the sites in `closed`, which are no longer open to everyone.
 */
export interface CacheInvalidation {
  sites: string[] | undefined;
  closed: string[];
}

export type ToWorker =
  | { type: 'start'; settings: WorkerSettings }
  | { type: 'connection'; scheme: Scheme }
  | ({ type: 'repeat' } & CachedResponse)
  | ({ type: 'forget' } & CacheInvalidation)
  | { type: 'certificate'; id: number; pem: Pem | undefined }
  | { type: 'stop' };

export type FromWorker =
  /** Acknowledges a `start` or `forget` message from the server. */
  | { type: 'done' }
  | { type: 'certificate'; id: number; host: string }
  /** Reports the worker's metrics: the responses and refusals since its last report, and the connections now open. */
  | { type: 'counts'; responses: number[]; refusals: Meters['refusals']; connections: number };

export function responseCacheKey(request: IncomingMessage, forwarding: Forwarding): string {
  return `${forwarding.isSecure(request) ? 'https' : 'http'} ${hostOf(request)} ${request.url}`;
}
