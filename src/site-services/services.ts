import type { Logger } from 'pino';
import type { Changes } from '../db/changes.js';
import type { Db } from '../db/schema.js';
import type { Vault } from '../db/vault.js';
import type { Config } from '../lib/config.js';
import { createLookUp } from '../lib/dns.js';
import type { Limits } from '../lib/limits.js';
import type { Llm } from '../llm/llm.js';
import { createKv, type Kv } from './kv.js';
import { createOutsideCalls, type OutsideCalls } from './outside-call.js';
import { createProxySecrets, type ProxySecrets } from './proxy-secrets.js';
import { createSiteProxy, type SiteProxy } from './site-proxy.js';
import { createStats, type Stats } from './stats.js';
import { createTally, type Tally } from './tally.js';

/** The services that a static site can use besides its files: a key-value store, proxy routes and visit statistics. */
export interface Services {
  kv: Kv;
  proxy: SiteProxy;
  proxySecrets: ProxySecrets;
  outside: OutsideCalls;
  tally: Tally;
  stats: Stats;
  close(): Promise<void>;
}

interface Options {
  db: Db;
  vault: Vault;
  changes: Changes;
  llm: Llm;
  limits: Limits;
  log: Logger;
}

export function openServices({ machines, dnsServers }: Config, below: Options): Services {
  const [proxySecrets, tally] = [createProxySecrets(below), createTally(below)];
  const outside = createOutsideCalls({ ...below, policy: machines.network, lookUp: createLookUp(dnsServers) });
  return {
    ...{ proxySecrets, tally, outside },
    kv: createKv(below),
    proxy: createSiteProxy({ ...below, proxySecrets }),
    stats: createStats({ ...below, tally }),
    close: async () => void (await Promise.all([outside.close(), tally.close()])),
  };
}
