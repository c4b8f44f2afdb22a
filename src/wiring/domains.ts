import { type Accounts, createAccounts } from '../accounts/accounts.js';
import { watchAdminKeys } from '../accounts/admin-keys.js';
import { type Audit, createAudit } from '../accounts/audit.js';
import { createEnrolment } from '../accounts/enrolment.js';
import { createKeys } from '../accounts/keys.js';
import { createLogins } from '../accounts/logins.js';
import { createSessions } from '../accounts/sessions.js';
import { createTokens } from '../accounts/tokens.js';
import { createLlmTunnel } from '../api/llm-doors.js';
import { createApiOperations } from '../api/operations.js';
import { createCommandRunner } from '../api/run-command.js';
import { createApps } from '../apps/apps.js';
import { createAppLogs } from '../apps/logs.js';
import { createPreviews } from '../apps/previews.js';
import { createReleases } from '../apps/releases.js';
import { createAppVariables } from '../apps/variables.js';
import { createBuilder } from '../builds/builder.js';
import { createCommandExecutor } from '../commands/execute.js';
import { createCommandTable } from '../commands/table.js';
import { createGarbageCollector } from '../deploy/collector.js';
import { createAppControls } from '../deploy/controls.js';
import { createDeployer } from '../deploy/deployer.js';
import { createGitService } from '../deploy/push.js';
import { createTreeCheck } from '../deploy/tree-check.js';
import { createActiveDeploys } from '../deploy/under-way.js';
import { createRepositoryMaintenance } from '../deploy/upkeep.js';
import { createDomainChecks } from '../domains/checks.js';
import { createDomains } from '../domains/domains.js';
import { createDnsInspector } from '../domains/survey.js';
import { createAccountDeletion } from '../leaving/deletion.js';
import { createAccountExporter } from '../leaving/export.js';
import type { CleanupStack } from '../lib/closers.js';
import type { Config } from '../lib/config.js';
import { createDnsLookup } from '../lib/dns.js';
import { createBackgroundLoop } from '../lib/loop.js';
import { newSecret } from '../lib/secrets.js';
import { openLlm } from '../llm/llm.js';
import { createMachines, type Machines } from '../machines/machines.js';
import { createAbuseReports } from '../publish/abuse.js';
import { createAnonymousSites } from '../publish/anonymous.js';
import { createFork } from '../publish/fork.js';
import { createContentLookup } from '../publish/holdings.js';
import { createReleaseSourceReader } from '../publish/read-back.js';
import { createUploader } from '../publish/upload.js';
import { createRunnableReleases } from '../runner/launches.js';
import { createRunner } from '../runner/runner.js';
import { createShareLinks } from '../sharing/links.js';
import { createMembers } from '../sharing/members.js';
import { createSitePasswords } from '../sharing/passwords.js';
import { createPermissions, type Permissions } from '../sharing/permissions.js';
import { openSiteServices, type SiteServices } from '../site-services/services.js';
import { openCertificates } from '../tls/certificates.js';
import { openWebhooks } from '../webhooks/webhooks.js';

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
    Names & { machines: Machines; audit: Audit; permissions: Permissions; services: SiteServices },
>(below: Below, closers: CleanupStack) {
  const records = {
    ...below,
    apps: createApps(below),
    previews: createPreviews(below),
    releases: createReleases(below),
    variables: createAppVariables(below),
    logs: createAppLogs(below),
  };
  const runnableReleases = createRunnableReleases(records);
  const working = {
    ...records,
    launches: runnableReleases,
    runner: createRunner({ ...records, runnableReleases }),
    builder: createBuilder(records),
    collector: createGarbageCollector(records),
    repositoryMaintenance: createRepositoryMaintenance(records),
    checkTree: createTreeCheck(records),
    activeDeploys: createActiveDeploys(),
  };
  closers.add(() =>
    Promise.all([
      working.runner.close(),
      working.builder.idle(),
      working.collector.close(),
      working.repositoryMaintenance.close(),
    ]),
  );
  const deployer = createDeployer(working);
  const deploying = { ...working, deployer, controls: createAppControls({ ...working, deployer }) };
  const uploader = createUploader({ ...deploying, lookUpContent: createContentLookup(deploying) });
  return {
    ...deploying,
    uploader,
    gitService: createGitService(deploying),
    anonymousSites: createAnonymousSites({ ...deploying, uploader }),
    readBack: createReleaseSourceReader(deploying),
    fork: createFork(deploying),
    abuse: createAbuseReports(deploying),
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
    links: createShareLinks(below),
    passwords: createSitePasswords(below),
  };
  const names = await openNames(config, { ...below, ...people }, closers);

  const webhooks = openWebhooks(config, below);
  closers.add(webhooks.close);
  const llm = await openLlm(config, { ...below, ...people });
  closers.add(llm.close);
  const machines = createMachines(config, below);
  closers.add(machines.close);
  machines.fleet.onStart(createLlmTunnel(llm));
  llm.onShortfall(webhooks.events.shortfall);
  machines.fleet.onFailure(webhooks.events.machineFailed);
  const services = openSiteServices(config, { ...below, llm });
  closers.add(services.close);
  const parts = openApps({ ...below, ...people, ...names, llm, machines, webhooks, services }, closers);

  const exporter = createAccountExporter(parts);
  const deletion = createAccountDeletion({ ...parts, adminKeys });
  const leftovers = createBackgroundLoop('finish what accounts left half done', below.log, async (signal) => {
    await deletion.sweep(signal);
    await exporter.sweep();
    return undefined;
  });
  closers.add(leftovers.close);
  return { ...parts, leftovers, exporter, deletion };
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
