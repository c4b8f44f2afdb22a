import type { IncomingMessage } from 'node:http';
import { LRUCache } from 'lru-cache';
import type { CompressedBlobs } from '../../storage/blobs/compressed-blobs.js';
import type { Forwarding } from '../http/proxy-headers.js';
import { onExchangeEnd } from '../http/request-lifecycle.js';
import type { SlowClientGuard } from '../http/slow-client-guard.js';
import type { HttpHandler } from '../request-router.js';
import { fileResponseBytes } from '../static/resolve-request.js';
import { isLargeDownload, type SendFile } from '../static/send-file.js';
import { type CachedResponse, type CacheInvalidation, responseCacheKey } from './messages.js';

const CACHE_BYTES = 32e6;
/**
 * How long a response is cached. After that, the worker forwards the request to the server again, and checks whether
 * compressed copies of the file have appeared.
 */
const LIFETIME_MS = 60_000;

/**
 * A worker's response cache. A worker knows no site rules: it sends the file that the server chose for an identical
 * request, and forwards everything else.
 */
export interface WorkerResponseCache {
  handler: HttpHandler;
  store(cached: CachedResponse): void;
  invalidate(invalidation: CacheInvalidation): void;
}

interface Options {
  forwarding: Forwarding;
  compressedBlobs: CompressedBlobs;
  slowClients: SlowClientGuard;
  sendFile: SendFile;
  forwardToServer: HttpHandler;
}

export function createWorkerResponseCache({
  forwarding,
  compressedBlobs,
  slowClients,
  sendFile,
  forwardToServer,
}: Options): WorkerResponseCache {
  const cache = new LRUCache<string, CachedResponse>({
    maxSize: CACHE_BYTES,
    sizeCalculation: ({ answer }, key) => fileResponseBytes(answer, key),
    ttl: LIFETIME_MS,
    ttlResolution: 1000,
  });
  const downloads = new Map<IncomingMessage, string>();

  return {
    handler(request, response) {
      const isRead = request.method === 'GET' || request.method === 'HEAD';
      const cached = isRead ? cache.get(responseCacheKey(request, forwarding)) : undefined;
      if (!cached || isLargeDownload(cached.answer)) slowClients.watch(request, response);
      if (!cached) return forwardToServer(request, response);
      if (isLargeDownload(cached.answer)) {
        downloads.set(request, cached.siteId);
        onExchangeEnd(request, response, () => downloads.delete(request));
      }
      // If sending fails, forward the request so that the server reports and logs the error.
      sendFile(request, response, cached.answer).catch(() =>
        response.headersSent ? response.destroy() : forwardToServer(request, response),
      );
    },
    store(cached) {
      compressedBlobs.invalidate(cached.answer.file.hash);
      cache.set(cached.key, cached);
    },
    invalidate({ sites, closed }) {
      const [stale, closedSites] = [new Set(sites), new Set(closed)];
      if (!sites) cache.clear();
      for (const { key, siteId } of [...cache.values()]) if (stale.has(siteId)) cache.delete(key);
      for (const [request, siteId] of downloads) if (closedSites.has(siteId)) request.socket.destroy();
    },
  };
}
