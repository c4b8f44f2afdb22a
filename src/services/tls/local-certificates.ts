import type { SecureContext } from 'node:tls';
import { LRUCache } from 'lru-cache';
import type { LocalCa } from './local-ca.js';
import { secureContextFrom } from './secure-context.js';

const MAX_CACHED_HOSTS = 2000;

/**
 * Returns a function that issues a host's certificate from the local CA on first use, and caches it. Concurrent
 * handshakes share one issuance.
 */
export function createLocalContextCache(ca: LocalCa): (host: string) => Promise<SecureContext> {
  const cache = new LRUCache<string, { context: SecureContext; renewAt: number }>({
    max: MAX_CACHED_HOSTS,
    ignoreFetchAbort: true,
    async fetchMethod(host) {
      const { chain, key, notAfter } = await ca.issue(host);
      const renewAt = Date.now() + ((notAfter.getTime() - Date.now()) * 2) / 3;
      return { context: secureContextFrom({ cert: chain, key }), renewAt };
    },
  });
  return async (host) => {
    const forceRefresh = (cache.peek(host)?.renewAt ?? Number.POSITIVE_INFINITY) < Date.now();
    return (await cache.forceFetch(host, { forceRefresh })).context;
  };
}
