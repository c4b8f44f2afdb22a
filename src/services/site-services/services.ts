import type { Logger } from 'pino';
import type { Config } from '../../config/config.js';
import type { Limits } from '../../config/limits.js';
import { createDnsLookup } from '../../lib/net/dns.js';
import type { ChangeFeed } from '../../storage/db/change-feed.js';
import type { Db } from '../../storage/db/schema.js';
import type { Vault } from '../../storage/db/vault.js';
import type { Llm } from '../llm/llm.js';
import { createKvStore, type KvStore } from './kv-store.js';
import { createOutboundClient, type OutboundClient } from './outbound-client.js';
import { createProxySecrets, type ProxySecrets } from './proxy-secrets.js';
import { createSiteProxy, type SiteProxy } from './site-proxy.js';
import { createViewCounter, type ViewCounter } from './view-counter.js';
import { createVisitStats, type VisitStats } from './visit-stats.js';

/** The services that a static site can use besides its files: a key-value store, proxy routes and visit statistics. */
export interface SiteServices {
  kv: KvStore;
  proxy: SiteProxy;
  proxySecrets: ProxySecrets;
  outbound: OutboundClient;
  viewCounter: ViewCounter;
  stats: VisitStats;
  close(): Promise<void>;
}

interface Options {
  db: Db;
  vault: Vault;
  changes: ChangeFeed;
  llm: Llm;
  limits: Limits;
  log: Logger;
}

export function openSiteServices({ machines, dnsServers }: Config, dependencies: Options): SiteServices {
  const { db, vault, changes, llm, limits, log } = dependencies;
  const proxySecrets = createProxySecrets({ db, vault, changes });
  const viewCounter = createViewCounter({ db, log });
  const outbound = createOutboundClient({ limits, policy: machines.network, lookUp: createDnsLookup(dnsServers) });
  return {
    proxySecrets,
    viewCounter,
    outbound,
    kv: createKvStore({ db, limits }),
    proxy: createSiteProxy({ db, changes, llm, proxySecrets }),
    stats: createVisitStats({ db, viewCounter }),
    close: async () => void (await Promise.all([outbound.close(), viewCounter.close()])),
  };
}
