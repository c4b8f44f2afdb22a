import type { Logger } from 'pino';
import type { ChangeFeed } from '../db/changes.js';
import type { Db } from '../db/schema.js';
import type { Vault } from '../db/vault.js';
import type { Config } from '../lib/config.js';
import { createDnsLookup } from '../lib/dns.js';
import type { Limits } from '../lib/limits.js';
import type { Llm } from '../llm/llm.js';
import { createKvStore, type KvStore } from './kv.js';
import { createOutboundClient, type OutboundClient } from './outside-call.js';
import { createProxySecrets, type ProxySecrets } from './proxy-secrets.js';
import { createSiteProxy, type SiteProxy } from './site-proxy.js';
import { createVisitStats, type VisitStats } from './stats.js';
import { createViewCounter, type ViewCounter } from './tally.js';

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
  const [proxySecrets, viewCounter] = [createProxySecrets(dependencies), createViewCounter(dependencies)];
  const outbound = createOutboundClient({
    ...dependencies,
    policy: machines.network,
    lookUp: createDnsLookup(dnsServers),
  });
  return {
    ...{ proxySecrets, viewCounter, outbound },
    kv: createKvStore(dependencies),
    proxy: createSiteProxy({ ...dependencies, proxySecrets }),
    stats: createVisitStats({ ...dependencies, viewCounter }),
    close: async () => void (await Promise.all([outbound.close(), viewCounter.close()])),
  };
}
