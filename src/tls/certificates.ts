import { setMaxListeners } from 'node:events';
import type { SecureContext } from 'node:tls';
import type { Logger } from 'pino';
import type { Accounts } from '../accounts/accounts.js';
import type { Changes } from '../db/changes.js';
import type { Locks } from '../db/locks.js';
import type { Db } from '../db/schema.js';
import type { Vault } from '../db/vault.js';
import type { Config } from '../lib/config.js';
import type { LookUp } from '../lib/dns.js';
import type { Limits } from '../lib/limits.js';
import { openAcmeAccount } from './acme-account.js';
import { type Challenges, watchChallenges } from './challenges.js';
import { createDnsHook } from './dns-hook.js';
import { watchSupplied } from './files.js';
import { watchIssued } from './issued.js';
import { createKeeper } from './keeper.js';
import { type LocalCa, openLocalCa } from './local-ca.js';
import { localContexts } from './local-contexts.js';
import { createPlan, type Plan } from './plan.js';
import { createRenewer } from './renewer.js';
import { type CertificateStates, createCertificateStates } from './states.js';

/** A visitor who comes just after a first push is better kept waiting than shown a warning. */
const WAIT_FOR_ORDER_MS = 8000;

/** Every certificate that the server offers, wherever it comes from. */
export interface Certificates extends CertificateStates {
  ca: LocalCa;
  /** Set where certificates come by ACME. */
  challenges: Challenges | undefined;
  /** Ask only for known hosts. It never causes an order. Until there is a better one, the local CA's stands in. */
  contextFor(host: string): Promise<SecureContext>;
  /** Whether the CA has issued for a host. Undefined where it is not asked to. */
  hasFor(host: string): boolean | undefined;
  /** Whether any subdomain has HTTPS, without an order of its own. */
  coversEveryName(): boolean;
  /** Ends the back-off of one host, or of all, unless the CA asked for it. Resolves to the names concerned. */
  retry(host?: string): Promise<string[]>;
  /** Begins ordering. Call it once the CA can reach the listeners. */
  start(): void;
  close(): Promise<void>;
}

interface Options {
  db: Db;
  changes: Changes;
  locks: Locks;
  vault: Vault;
  accounts: Pick<Accounts, 'isAdmin'>;
  lookUp: LookUp;
  limits: Limits;
  log: Logger;
}

async function openAcme({ domain, tls, place }: Config, options: Options & { plan: Plan }) {
  const closing = new AbortController();
  setMaxListeners(0, closing.signal);
  const [account, challenges, issued] = await Promise.all([
    openAcmeAccount({ ...options, ...tls }, closing.signal),
    watchChallenges(options),
    watchIssued({ ...options, ...tls }),
  ]);
  const byDns = tls.dnsHook ? createDnsHook({ ...options, program: tls.dnsHook }) : challenges;
  const keeper = createKeeper({
    ...options,
    place,
    renew: createRenewer({ ...options, domain, account, byHttp: challenges, byDns }),
  });
  return {
    challenges,
    issued,
    start: keeper.start,
    async contextFor(host: string): Promise<SecureContext | undefined> {
      const name = options.plan.nameFor(host);
      // One from before the wildcard was set up serves until that has come.
      const found = issued(name) ?? issued(host);
      if (!found) await keeper.whileUnderWay(name, WAIT_FOR_ORDER_MS);
      return found ?? issued(name);
    },
    async close(): Promise<void> {
      const closed = keeper.close();
      closing.abort();
      await closed;
    },
  };
}

export async function openCertificates(config: Config, options: Options): Promise<Certificates> {
  const { db, changes, log } = options;
  const { domain, tls } = config;
  const ca = await openLocalCa({ ...options, domain });
  const local = localContexts(ca);
  const files = await watchSupplied(tls.files, log);
  const plan = createPlan({ db, config, files });
  const acme = tls.source === 'acme' ? await openAcme(config, { ...options, plan }) : undefined;

  return {
    ...createCertificateStates({ db, plan, files, domain }),
    ca,
    challenges: acme?.challenges,
    async contextFor(host) {
      const best = plan.sourceOf(host) === 'file' ? files.current()?.context : await acme?.contextFor(host);
      return best ?? local(host.endsWith(`.${domain}`) ? host : domain);
    },
    hasFor: (host) => (plan.sourceOf(host) === 'acme' ? acme?.issued(plan.nameFor(host)) !== undefined : undefined),
    coversEveryName: () => plan.sourceOf(`any.${domain}`) !== 'acme' || plan.nameFor(`any.${domain}`).startsWith('*'),
    async retry(host) {
      const waiting = db
        .updateTable('certificates')
        .set({ retry_at: null, error: null })
        .where('directory', '=', plan.directory)
        .where('error', 'is not', null)
        .where('limited', '=', false)
        .returning('name');
      const rows = await (host ? waiting.where('name', '=', plan.nameFor(host)) : waiting).execute();
      for (const { name } of rows) await changes.settle('certificate', name);
      return rows.map(({ name }) => name);
    },
    start: () => acme?.start(),
    close: async () => void (await Promise.all([acme?.close(), files.close()])),
  };
}
