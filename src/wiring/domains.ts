import { type Accounts, createAccounts } from '../accounts/accounts.js';
import { watchAdminKeys } from '../accounts/admin-keys.js';
import { type Audit, createAudit } from '../accounts/audit.js';
import { createEnrolment } from '../accounts/enrolment.js';
import { createKeys } from '../accounts/keys.js';
import { createLogins } from '../accounts/logins.js';
import { createSessions } from '../accounts/sessions.js';
import { createTokens } from '../accounts/tokens.js';
import { llmTunnel } from '../api/llm-doors.js';
import { createOperations } from '../api/operations.js';
import { createCommandRunner } from '../api/run-command.js';
import { createApps } from '../apps/apps.js';
import { createLogs } from '../apps/logs.js';
import { createPreviews } from '../apps/previews.js';
import { createReleases } from '../apps/releases.js';
import { createAppVariables } from '../apps/variables.js';
import { createBuilder } from '../builds/builder.js';
import { createExecute } from '../commands/execute.js';
import { commandTable } from '../commands/table.js';
import { createCollector } from '../deploy/collector.js';
import { createAppControls } from '../deploy/controls.js';
import { createDeployer } from '../deploy/deployer.js';
import { createGitService } from '../deploy/push.js';
import { createTreeCheck } from '../deploy/tree-check.js';
import { createUnderWay } from '../deploy/under-way.js';
import { createUpkeep } from '../deploy/upkeep.js';
import { createDomainChecks } from '../domains/checks.js';
import { createDomains } from '../domains/domains.js';
import { createSurveyor } from '../domains/survey.js';
import { createDeletion } from '../leaving/deletion.js';
import { createExporter } from '../leaving/export.js';
import type { Closers } from '../lib/closers.js';
import type { Config } from '../lib/config.js';
import { createLookUp } from '../lib/dns.js';
import { createLoop } from '../lib/loop.js';
import { newSecret } from '../lib/secrets.js';
import { openLlm } from '../llm/llm.js';
import { createMachines, type Machines } from '../machines/machines.js';
import { createAbuse } from '../publish/abuse.js';
import { createAnonymousSites } from '../publish/anonymous.js';
import { createFork } from '../publish/fork.js';
import { createHoldings } from '../publish/holdings.js';
import { createReadBack } from '../publish/read-back.js';
import { createUploader } from '../publish/upload.js';
import { createLaunches } from '../runner/launches.js';
import { createRunner } from '../runner/runner.js';
import { createLinks } from '../sharing/links.js';
import { createMembers } from '../sharing/members.js';
import { createPasswords } from '../sharing/passwords.js';
import { createPermissions, type Permissions } from '../sharing/permissions.js';
import { openServices, type Services } from '../site-services/services.js';
import { openCertificates } from '../tls/certificates.js';
import { openWebhooks } from '../webhooks/webhooks.js';

import type { Storage } from './storage.js';

async function openNames(config: Config, below: Storage & { audit: Audit; accounts: Accounts }, closers: Closers) {
  const lookUp = createLookUp(config.dnsServers);
  const certificates = await openCertificates(config, { ...below, lookUp });
  closers.add(certificates.close);
  const key = await below.vault.keep('domain-proofs', async () => newSecret());
  const survey = createSurveyor({ lookUp, key, domain: config.domain });
  const domainChecks = createDomainChecks({ ...below, survey, certificates });
  closers.add(domainChecks.close);
  return { certificates, domainChecks, domains: createDomains(below) };
}

type Names = Awaited<ReturnType<typeof openNames>>;

function openApps<
  Below extends Storage & Names & { machines: Machines; audit: Audit; permissions: Permissions; services: Services },
>(below: Below, closers: Closers) {
  const records = {
    ...below,
    apps: createApps(below),
    previews: createPreviews(below),
    releases: createReleases(below),
    variables: createAppVariables(below),
    logs: createLogs(below),
  };
  const launches = createLaunches(records);
  const working = {
    ...records,
    launches,
    runner: createRunner({ ...records, launches }),
    builder: createBuilder(records),
    collector: createCollector(records),
    upkeep: createUpkeep(records),
    checkTree: createTreeCheck(records),
    underWay: createUnderWay(),
  };
  closers.add(() =>
    Promise.all([working.runner.close(), working.builder.idle(), working.collector.close(), working.upkeep.close()]),
  );
  const deployer = createDeployer(working);
  const deploying = { ...working, deployer, controls: createAppControls({ ...working, deployer }) };
  const uploader = createUploader({ ...deploying, holdings: createHoldings(deploying) });
  return {
    ...deploying,
    uploader,
    gitService: createGitService(deploying),
    anonymousSites: createAnonymousSites({ ...deploying, uploader }),
    readBack: createReadBack(deploying),
    fork: createFork(deploying),
    abuse: createAbuse(deploying),
  };
}

export async function openDomains(config: Config, below: Storage, closers: Closers) {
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
    links: createLinks(below),
    passwords: createPasswords(below),
  };
  const names = await openNames(config, { ...below, ...people }, closers);

  const webhooks = openWebhooks(config, below);
  closers.add(webhooks.close);
  const llm = await openLlm(config, { ...below, ...people });
  closers.add(llm.close);
  const machines = createMachines(config, below);
  closers.add(machines.close);
  machines.fleet.onStart(llmTunnel(llm));
  llm.onShortfall(webhooks.notices.shortfall);
  machines.fleet.onFailure(webhooks.notices.machineFailed);
  const services = openServices(config, { ...below, llm });
  closers.add(services.close);
  const parts = openApps({ ...below, ...people, ...names, llm, machines, webhooks, services }, closers);

  const exporter = createExporter(parts);
  const deletion = createDeletion({ ...parts, adminKeys });
  const leftovers = createLoop('finish what accounts left half done', below.log, async (signal) => {
    await deletion.sweep(signal);
    await exporter.sweep();
    return undefined;
  });
  closers.add(leftovers.close);
  return { ...parts, leftovers, exporter, deletion };
}

export function withCommands({ trustedProxies }: Config, parts: Awaited<ReturnType<typeof openDomains>>) {
  const execute = createExecute(parts);
  const commands = commandTable({ ...parts, trustedProxies });
  return {
    ...parts,
    commands,
    execute,
    commandRunner: createCommandRunner({ ...parts, execute }),
    operations: createOperations(parts),
  };
}

export type Parts = ReturnType<typeof withCommands>;
