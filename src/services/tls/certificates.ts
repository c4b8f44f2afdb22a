import { setMaxListeners } from 'node:events';
import type { SecureContext } from 'node:tls';
import type { Logger } from 'pino';
import type { Config } from '../../config/config.js';
import type { Limits } from '../../config/limits.js';
import type { Accounts } from '../../core/accounts/accounts.js';
import type { DnsLookup } from '../../lib/net/dns.js';
import type { Locks } from '../../storage/db/advisory-locks.js';
import type { ChangeFeed } from '../../storage/db/change-feed.js';
import type { Db } from '../../storage/db/schema.js';
import type { Vault } from '../../storage/db/vault.js';
import { openAcmeAccount } from './acme-account.js';
import { type ChallengeStore, openChallengeStore } from './acme-challenges.js';
import { watchCertificateFiles } from './certificate-files.js';
import { type CertificatePlan, createCertificatePlan } from './certificate-plan.js';
import { type CertificateStates, createCertificateStates } from './certificate-status.js';
import { createDnsHook } from './dns-hook.js';
import { watchIssuedCertificates } from './issued-certificates.js';
import { type LocalCa, openLocalCa } from './local-ca.js';
import { createLocalContextCache } from './local-certificates.js';
import { createRenewalScheduler } from './renewal-scheduler.js';
import { createRenewer } from './renewer.js';

/**
 * How long a TLS handshake waits for a certificate that is being ordered. For someone who visits a site just after its
 * first push, a short wait is better than a certificate warning.
 */
const WAIT_FOR_ORDER_MS = 8000;

/** Provides every certificate that the server offers: from ACME, from the operator's files, or from the local CA. */
export interface Certificates extends CertificateStates {
  ca: LocalCa;
  /** Set only if certificates come from ACME. */
  challenges: ChallengeStore | undefined;
  /**
   * Returns the TLS context for a host, falling back to the local CA until a better certificate exists. It never causes
   * a certificate to be ordered. Call it only for hosts that this server serves.
   */
  contextFor(host: string): Promise<SecureContext>;
  /** Returns whether the host has an ACME certificate, or undefined if the host does not use ACME. */
  hasAcmeCertificate(host: string): boolean | undefined;
  /** Returns whether a new subdomain has HTTPS at once, with no need to order a certificate for it. */
  coversAllSubdomains(): boolean;
  /**
   * Lets failed orders be retried now, for one host or for all. An order that is waiting out the CA's rate limit is
   * left alone. Resolves to the names of the affected certificates.
   */
  retry(host?: string): Promise<string[]>;
  /** Starts ordering certificates. Call it once the CA can reach the listeners. */
  start(): void;
  close(): Promise<void>;
}

interface Options {
  db: Db;
  changes: ChangeFeed;
  locks: Locks;
  vault: Vault;
  accounts: Pick<Accounts, 'isAdmin'>;
  lookUp: DnsLookup;
  limits: Limits;
  log: Logger;
}

async function openAcme({ domain, tls, peer }: Config, options: Options & { plan: CertificatePlan }) {
  const { db, changes, locks, vault, accounts, lookUp, plan, limits, log } = options;
  const { directory, email } = tls;
  const closing = new AbortController();
  setMaxListeners(0, closing.signal);
  const [account, challenges, issued] = await Promise.all([
    openAcmeAccount({ vault, directory, email }, closing.signal),
    openChallengeStore({ db, changes }),
    watchIssuedCertificates({ db, changes, vault, directory }),
  ]);
  const dnsPublisher = tls.dnsHook ? createDnsHook({ lookUp, program: tls.dnsHook }) : challenges;
  const renew = createRenewer({
    vault,
    account,
    dnsPublisher,
    db,
    plan,
    accounts,
    domain,
    limits,
    log,
    httpPublisher: challenges,
  });
  const scheduler = createRenewalScheduler({ db, changes, locks, plan, renew, peer, log });
  return {
    challenges,
    issued,
    start: scheduler.start,
    async contextFor(host: string): Promise<SecureContext | undefined> {
      const name = plan.nameFor(host);
      // `name` may be a wildcard that has not been issued yet. Until it is, use any certificate that the host already
      // has.
      const found = issued(name) ?? issued(host);
      if (!found) await scheduler.waitForOrder(name, WAIT_FOR_ORDER_MS);
      return found ?? issued(name);
    },
    async close(): Promise<void> {
      const closed = scheduler.close();
      closing.abort();
      await closed;
    },
  };
}

export async function openCertificates(config: Config, options: Options): Promise<Certificates> {
  const { db, changes, vault, log } = options;
  const { domain, tls } = config;
  const ca = await openLocalCa({ vault, domain });
  const local = createLocalContextCache(ca);
  const files = await watchCertificateFiles(tls.files, log);
  const plan = createCertificatePlan({ db, config, files });
  const acme = tls.source === 'acme' ? await openAcme(config, { ...options, plan }) : undefined;

  return {
    ...createCertificateStates({ db, plan, files, domain }),
    ca,
    challenges: acme?.challenges,
    async contextFor(host) {
      const best = plan.sourceOf(host) === 'file' ? files.current()?.context : await acme?.contextFor(host);
      return best ?? local(host.endsWith(`.${domain}`) ? host : domain);
    },
    hasAcmeCertificate: (host) =>
      plan.sourceOf(host) === 'acme' ? acme?.issued(plan.nameFor(host)) !== undefined : undefined,
    coversAllSubdomains: () =>
      plan.sourceOf(`any.${domain}`) !== 'acme' || plan.nameFor(`any.${domain}`).startsWith('*'),
    async retry(host) {
      const waiting = db
        .updateTable('certificates')
        .set({ retry_at: null, error: null })
        .where('directory', '=', plan.directory)
        .where('error', 'is not', null)
        .where('limited', '=', false)
        .returning('name');
      const rows = await (host ? waiting.where('name', '=', plan.nameFor(host)) : waiting).execute();
      for (const { name } of rows) await changes.propagate('certificate', name);
      return rows.map(({ name }) => name);
    },
    start: () => acme?.start(),
    close: async () => void (await Promise.all([acme?.close(), files.close()])),
  };
}
