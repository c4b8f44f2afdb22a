import { createCommandTable } from '../commands/command-table.js';
import { createCommandExecutor } from '../commands/framework/execute.js';
import type { Config } from '../config/config.js';
import { createMembers } from '../core/access/members.js';
import { createPermissions, type Permissions } from '../core/access/permissions.js';
import { createShareLinks } from '../core/access/share-links.js';
import { createSitePasswords } from '../core/access/site-passwords.js';
import { type Accounts, createAccounts } from '../core/accounts/accounts.js';
import { watchAdminKeys } from '../core/accounts/admin-keys.js';
import { type Audit, createAudit } from '../core/accounts/audit.js';
import { createEnrolment } from '../core/accounts/enrolment.js';
import { createKeys } from '../core/accounts/keys.js';
import { createLogins } from '../core/accounts/logins.js';
import { createSessions } from '../core/accounts/sessions.js';
import { createTokens } from '../core/accounts/tokens.js';
import { createApps } from '../core/apps/apps.js';
import { createAppVariables } from '../core/apps/env-vars.js';
import { createAppLogs } from '../core/apps/logs.js';
import { createPreviews } from '../core/apps/previews.js';
import { createReleases } from '../core/apps/releases.js';
import { createTiers } from '../core/quotas/tiers.js';
import { createBuilder } from '../deploy/builds/builder.js';
import { createActiveDeploys } from '../deploy/pipeline/active-deploys.js';
import { createAppControls } from '../deploy/pipeline/app-controls.js';
import { createDeployer } from '../deploy/pipeline/deployer.js';
import { createGarbageCollector } from '../deploy/pipeline/garbage-collector.js';
import { createRepositoryMaintenance } from '../deploy/pipeline/repository-maintenance.js';
import { createTreeCheck } from '../deploy/pipeline/tree-limits.js';
import { createAbuseReports } from '../deploy/publish/abuse-reports.js';
import { createAnonymousSites } from '../deploy/publish/anonymous-sites.js';
import { createContentLookup } from '../deploy/publish/content-lookup.js';
import { createFork } from '../deploy/publish/fork.js';
import { createReleaseSourceReader } from '../deploy/publish/release-source.js';
import { createUploader } from '../deploy/publish/uploader.js';
import { createGitService } from '../deploy/push/git-service.js';
import { createRunnableReleases } from '../deploy/runner/runnable-releases.js';
import { createRunner } from '../deploy/runner/runner.js';
import { createCommandRunner } from '../interfaces/api/command-runner.js';
import { createLlmTunnel } from '../interfaces/api/llm-handlers.js';
import { createApiOperations } from '../interfaces/api/operations.js';
import { createBackgroundLoop } from '../lib/async/background-loop.js';
import type { CleanupStack } from '../lib/async/cleanup-stack.js';
import { createDnsLookup } from '../lib/net/dns.js';
import { newSecret } from '../lib/secrets.js';
import type { Environments, Fleet, MachineHost, Workloads } from '../machines/index.js';
import { createMachineModule } from '../machines/machines.js';
import { createAccountDeletion } from '../ops/account-data/account-deletion.js';
import { createAccountExporter } from '../ops/account-data/account-export.js';
import { createDnsInspector } from '../services/domains/dns-inspector.js';
import { createDomains } from '../services/domains/domains.js';
import { createDomainChecks } from '../services/domains/verification.js';
import { openLlm } from '../services/llm/llm.js';
import { openSiteServices, type SiteServices } from '../services/site-services/services.js';
import { openCertificates } from '../services/tls/certificates.js';
import { openWebhooks } from '../services/webhooks/webhooks.js';

import type { Storage } from './storage.js';

async function openNames(config: Config, below: Storage & { audit: Audit; accounts: Accounts }, closers: CleanupStack) {
  const lookUp = createDnsLookup(config.dnsServers);
  const certificates = await openCertificates(config, { ...below, lookUp });
  closers.add(certificates.close);
  const key = await below.vault.getOrCreate('domain-proofs', async () => newSecret());
  const inspectDns = createDnsInspector({ lookUp, key, domain: config.domain });
  const domainChecks = createDomainChecks({ ...below, inspectDns, certificates });
  closers.add(domainChecks.close);
  return { certificates, domainChecks, domains: createDomains(below) };
}

type Names = Awaited<ReturnType<typeof openNames>>;

function openApps<
  Below extends Storage &
    Names & {
      workloads: Workloads;
      machineHost: MachineHost;
      fleet: Fleet;
      environments: Environments;
      audit: Audit;
      permissions: Permissions;
      siteServices: SiteServices;
    },
>(below: Below, closers: CleanupStack) {
  const records = {
    ...below,
    apps: createApps(below),
    previews: createPreviews(below),
    releases: createReleases(below),
    appVariables: createAppVariables(below),
    appLogs: createAppLogs(below),
  };
  const runnableReleases = createRunnableReleases(records);
  const working = {
    ...records,
    runnableReleases,
    runner: createRunner({ ...records, runnableReleases }),
    builder: createBuilder(records),
    garbageCollector: createGarbageCollector(records),
    repositoryMaintenance: createRepositoryMaintenance(records),
    checkTree: createTreeCheck(records),
    activeDeploys: createActiveDeploys(),
  };
  closers.add(() =>
    Promise.all([
      working.runner.close(),
      working.builder.idle(),
      working.garbageCollector.close(),
      working.repositoryMaintenance.close(),
    ]),
  );
  const deployer = createDeployer(working);
  const deploying = { ...working, deployer, appControls: createAppControls({ ...working, deployer }) };
  const uploader = createUploader({ ...deploying, lookUpContent: createContentLookup(deploying) });
  return {
    ...deploying,
    uploader,
    gitService: createGitService(deploying),
    anonymousSites: createAnonymousSites({ ...deploying, uploader }),
    releaseSources: createReleaseSourceReader(deploying),
    fork: createFork(deploying),
    abuseReports: createAbuseReports(deploying),
  };
}

export async function openDomains(config: Config, below: Storage, closers: CleanupStack) {
  const adminKeys = await watchAdminKeys({ path: config.adminKeys, log: below.log });
  closers.add(adminKeys.close);
  const audit = createAudit(below);
  const people = {
    audit,
    accounts: createAccounts({ ...below, audit, adminKeys, signup: config.signup }),
    keys: createKeys(below),
    tokens: createTokens(below),
    enrolment: createEnrolment({ ...below, audit, signup: config.signup }),
    sessions: createSessions({ ...below, audit }),
    logins: createLogins(below),
    permissions: createPermissions(below),
    members: createMembers(below),
    shareLinks: createShareLinks(below),
    sitePasswords: createSitePasswords(below),
  };
  const names = await openNames(config, { ...below, ...people }, closers);

  const webhooks = openWebhooks(config, below);
  closers.add(webhooks.close);
  const llm = await openLlm(config, { ...below, ...people });
  closers.add(llm.close);
  const machines = createMachineModule(config, { ...below, holdsMainLease: below.holdsMainLease });
  closers.add(machines.close);
  machines.fleet.onStart(createLlmTunnel(llm));
  llm.onShortfall(webhooks.events.shortfall);
  machines.fleet.onFailure(webhooks.events.machineFailed);
  const siteServices = openSiteServices(config, { ...below, llm });
  closers.add(siteServices.close);
  const parts = openApps(
    {
      ...below,
      ...people,
      ...names,
      llm,
      ...machines,
      machineModule: machines,
      tiers: createTiers(below),
      webhooks,
      siteServices,
    },
    closers,
  );

  const accountExporter = createAccountExporter(parts);
  const accountDeletion = createAccountDeletion({ ...parts, adminKeys });
  const leftovers = createBackgroundLoop('finish what accounts left half done', below.log, async (signal) => {
    await accountDeletion.sweep(signal);
    await accountExporter.sweep();
    return undefined;
  });
  closers.add(leftovers.close);
  return { ...parts, leftovers, accountExporter, accountDeletion };
}

export function withCommands({ trustedProxies }: Config, parts: Awaited<ReturnType<typeof openDomains>>) {
  const execute = createCommandExecutor(parts);
  const commands = createCommandTable({ ...parts, trustedProxies });
  return {
    ...parts,
    commands,
    execute,
    commandRunner: createCommandRunner({ ...parts, execute }),
    operations: createApiOperations(parts),
  };
}

export type Parts = ReturnType<typeof withCommands>;
