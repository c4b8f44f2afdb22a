import { createDnsLookup } from '../lib/net/dns.js';
import { newSecret } from '../lib/secrets.js';
import { createDnsInspector } from '../services/domains/dns-inspector.js';
import { createDomains } from '../services/domains/domains.js';
import { createDomainChecks } from '../services/domains/ownership-checks.js';
import { openLlm } from '../services/llm/llm.js';
import { openSiteServices } from '../services/site-services/services.js';
import { openCertificates } from '../services/tls/certificates.js';
import { openWebhooks } from '../services/webhooks/webhooks.js';
import type { ServerContext } from './context.js';
import type { Core } from './core.js';
import type { Storage } from './storage.js';

/**
 * Certificates, custom domains, webhooks, the LLM proxy, and the services that static sites can use, such as the
 * key-value store and visit statistics.
 */
export type Services = Awaited<ReturnType<typeof openServices>>;

export async function openServices(context: ServerContext, { storage, core }: { storage: Storage; core: Core }) {
  const { config, limits, addresses, meters, log, cleanup } = context;
  const { db, prepared, changes, locks, vault } = storage;
  const { audit, accounts, tokens } = core;

  const lookUp = createDnsLookup(config.dnsServers);
  const certificates = await openCertificates(config, { db, changes, locks, vault, accounts, lookUp, limits, log });
  cleanup.add(certificates.close);

  const proofKey = await vault.getOrCreate('domain-proofs', async () => newSecret());
  const inspectDns = createDnsInspector({ lookUp, key: proofKey, domain: config.domain });
  const domains = createDomains({ db, changes, limits });
  const domainChecks = createDomainChecks({ db, changes, locks, audit, inspectDns, certificates, log });
  cleanup.add(domainChecks.close);

  const webhooks = openWebhooks(config, { db, vault, changes, limits, log });
  cleanup.add(webhooks.close);

  const llm = await openLlm(config, { accounts, tokens, changes, vault, db, prepared, addresses, limits, meters, log });
  cleanup.add(llm.close);
  llm.onShortfall(webhooks.events.shortfall);

  const siteServices = openSiteServices(config, { db, vault, changes, llm, limits, log });
  cleanup.add(siteServices.close);

  return {
    certificates,
    domains,
    domainChecks,
    webhooks,
    llm,
    siteServices,
    /** Starts renewing certificates, verifying domains, sending webhooks and saving visit counts. */
    start(): void {
      for (const service of [certificates, domainChecks, webhooks, siteServices.viewCounter]) service.start();
    },
  };
}
