import type { SecureContext } from 'node:tls';
import { LRUCache } from 'lru-cache';
import { contextOf } from './contexts.js';
import type { LocalCa } from './local-ca.js';

const HOSTS_KEPT = 2000;

/** Has the local CA vouch for a host when it is first asked for. Handshakes that arrive together share one issue. */
export function localContexts(ca: LocalCa): (host: string) => Promise<SecureContext> {
  const cache = new LRUCache<string, { context: SecureContext; renewAt: number }>({
    max: HOSTS_KEPT,
    ignoreFetchAbort: true,
    async fetchMethod(host) {
      const { chain, key, notAfter } = await ca.issue(host);
      const renewAt = Date.now() + ((notAfter.getTime() - Date.now()) * 2) / 3;
      return { context: contextOf({ cert: chain, key }), renewAt };
    },
  });
  return async (host) => {
    const forceRefresh = (cache.peek(host)?.renewAt ?? Number.POSITIVE_INFINITY) < Date.now();
    return (await cache.forceFetch(host, { forceRefresh })).context;
  };
}
