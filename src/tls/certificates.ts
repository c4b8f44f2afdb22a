import { createSecureContext, type SecureContext } from 'node:tls';
import { LRUCache } from 'lru-cache';
import type { Issuer } from './local-ca.js';

const HOSTS_KEPT = 2000;

/** The TLS context for a host. Handshakes that arrive together share one issue. Ask only for known names. */
export type Certificates = (host: string) => Promise<SecureContext>;

export function createCertificates({ issuer }: { issuer: Issuer }): Certificates {
  const cache = new LRUCache<string, { context: SecureContext; renewAt: number }>({
    max: HOSTS_KEPT,
    ignoreFetchAbort: true,
    async fetchMethod(host) {
      const { chain, key, notAfter } = await issuer.issue(host);
      const renewAt = Date.now() + ((notAfter.getTime() - Date.now()) * 2) / 3;
      return { context: createSecureContext({ cert: chain, key }), renewAt };
    },
  });
  return async (host) => {
    const forceRefresh = (cache.peek(host)?.renewAt ?? Number.POSITIVE_INFINITY) < Date.now();
    return (await cache.forceFetch(host, { forceRefresh })).context;
  };
}
