import { join } from 'node:path';
import type { Logger } from 'pino';
import { type Accounts, createAccounts } from './accounts/accounts.js';
import { watchAdminKeys } from './accounts/admin-keys.js';
import { type Audit, createAudit } from './accounts/audit.js';
import { createEnrolment } from './accounts/enrolment.js';
import { issueHostCode } from './accounts/join-codes.js';
import { createKeys } from './accounts/keys.js';
import { createLogins } from './accounts/logins.js';
import { createSessions } from './accounts/sessions.js';
import { createTokens } from './accounts/tokens.js';
import { createApi } from './api/api.js';
import { createCallers } from './api/callers.js';
import { createEndpoint } from './api/exchange.js';
import { llmDoor, llmTunnel } from './api/llm-doors.js';
import { createOperations } from './api/operations.js';
import { createCommandRunner } from './api/run-command.js';
import { createApps } from './apps/apps.js';
import { createLogs } from './apps/logs.js';
import { namesInUse } from './apps/names.js';
import { createPreviews } from './apps/previews.js';
import { createReleases } from './apps/releases.js';
import { createAppVariables } from './apps/variables.js';
import { createCompressed } from './blobs/compressed.js';
import { createManifests } from './blobs/manifest.js';
import { openBlobStore } from './blobs/store.js';
import { createBuilder } from './builds/builder.js';
import { createExecute } from './commands/execute.js';
import { commandTable } from './commands/table.js';
import { watchChanges } from './db/changes.js';
import { openDatabase } from './db/database.js';
import { startPostgres } from './db/embedded/postgres.js';
import { createLocks } from './db/locks.js';
import { createVault } from './db/vault.js';
import { createCollector } from './deploy/collector.js';
import { createAppControls } from './deploy/controls.js';
import { createDeployer } from './deploy/deployer.js';
import { createGitService } from './deploy/push.js';
import { createTreeCheck } from './deploy/tree-check.js';
import { createUnderWay } from './deploy/under-way.js';
import { createUpkeep } from './deploy/upkeep.js';
import { createDomainChecks } from './domains/checks.js';
import { createDomains } from './domains/domains.js';
import { createSurveyor } from './domains/survey.js';
import { createAppProxy } from './edge/app-proxy.js';
import { startDnsResponder } from './edge/dns-responder.js';
import { createEntrance } from './edge/entrance.js';
import { createForwarding } from './edge/forwarded.js';
import { createGate } from './edge/gate.js';
import { createGuestProxy } from './edge/guest-proxy.js';
import { createHandler } from './edge/handler.js';
import { createListeners } from './edge/listeners.js';
import { watchDomains } from './edge/locate.js';
import { createMachineProxy } from './edge/machine-proxy.js';
import { watchRoutes } from './edge/routes.js';
import { createSendFile } from './edge/send-file.js';
import { createStaticSites } from './edge/static-sites.js';
import { createVisits } from './edge/visits.js';
import { createGit } from './git/git.js';
import { openRepositories } from './git/repositories.js';
import { type Addresses, createAddresses } from './lib/addresses.js';
import { type Closers, createClosers } from './lib/closers.js';
import type { Config } from './lib/config.js';
import { folderInUse, loadSecret, lockDataFolder, type ServerNote, writeServerNote } from './lib/data-folder.js';
import { createLookUp } from './lib/dns.js';
import { writeDurably } from './lib/files.js';
import { listen } from './lib/listen.js';
import { createLoop } from './lib/loop.js';
import { createSigner, newSecret } from './lib/secrets.js';
import { openLlm } from './llm/llm.js';
import { createMachines, type Machines } from './machines/machines.js';
import { createAbuse } from './publish/abuse.js';
import { createAnonymousSites } from './publish/anonymous.js';
import { createFork } from './publish/fork.js';
import { createHoldings } from './publish/holdings.js';
import { openPieces } from './publish/pieces.js';
import { createReadBack } from './publish/read-back.js';
import { createUploader } from './publish/upload.js';
import { createLaunches } from './runner/launches.js';
import { createRunner } from './runner/runner.js';
import { createLinks } from './sharing/links.js';
import { createMembers } from './sharing/members.js';
import { createPasswords } from './sharing/passwords.js';
import { createPermissions, type Permissions } from './sharing/permissions.js';
import { createSshDoor } from './ssh/door.js';
import { createFrontDesk } from './ssh/front-desk.js';
import { loadHostKey } from './ssh/host-key.js';
import { createMachineDoor } from './ssh/machine-door.js';
import { repositoryTunnel } from './ssh/repository-tunnel.js';
import { createRunLine } from './ssh/run-line.js';
import { openCertificates } from './tls/certificates.js';
import { openWebhooks } from './webhooks/webhooks.js';

export interface RunningServer {
  addresses: Addresses;
  hostKeyFingerprint: string;
  /** Set where clients have to trust the local CA. */
  caFile: string | undefined;
  /** Set while the server has no administrator. */
  adminCode: string | undefined;
  stop(): Promise<void>;
}

/*
 * The layers are built from the bottom up. A factory's options type says which of the parts so far it takes, and the
 * compiler checks that they are there.
 */

async function openStorage(config: Config, log: Logger, closers: Closers) {
  const { data, cache, storage, databaseUrl, limits } = config;
  const lock = await lockDataFolder(data);
  if (!lock) throw folderInUse(data);
  closers.add(lock.release);

  const git = await createGit();
  const postgres = databaseUrl ? undefined : await startPostgres({ data, cache, log });
  if (postgres) closers.add(postgres.stop);
  const database = await openDatabase({ connection: postgres?.connection ?? { connectionString: databaseUrl }, log });
  closers.add(database.close);
  const changes = await watchChanges({ database, log });
  closers.add(changes.close);
  const locks = createLocks({ database });
  closers.add(locks.close);
  const blobs = await openBlobStore({ storage });
  const compressed = createCompressed({ storage, blobs, log });
  closers.add(compressed.close);

  const { db } = database;
  const vault = createVault({ db, secret: await loadSecret(data, config.secret) });
  const repositories = await openRepositories({ storage, git });
  return {
    db,
    prepared: database.prepared,
    changes,
    locks,
    vault,
    blobs,
    pieces: await openPieces({ db, locks, storage, limits }),
    compressed,
    manifests: createManifests({ blobs }),
    git,
    repositories,
    limits,
    log,
  };
}

type Storage = Awaited<ReturnType<typeof openStorage>> & { addresses: Addresses };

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

function openApps<Below extends Storage & Names & { machines: Machines; audit: Audit; permissions: Permissions }>(
  below: Below,
  closers: Closers,
) {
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

async function openDomains(config: Config, below: Storage, closers: Closers) {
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
  return openApps({ ...below, ...people, ...names, llm, machines, webhooks }, closers);
}

function withCommands({ trustedProxies }: Config, parts: Awaited<ReturnType<typeof openDomains>>) {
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

type Parts = ReturnType<typeof withCommands>;

async function openEdge({ domain, trustedProxies, anonymous }: Config, below: Parts, ready: () => boolean) {
  const { certificates } = below;
  const routes = await watchRoutes(below);
  const parts = {
    ...below,
    routes,
    locator: await watchDomains({ ...below, routes, domain }),
    signer: createSigner(await below.vault.keep('cookies', async () => newSecret())),
    forwarding: createForwarding({ trustedProxies }),
    sendFile: createSendFile(below),
  };
  const gate = createGate(parts);
  const toGuest = createGuestProxy(parts);
  const handler = createHandler({
    ...parts,
    gate,
    entrance: createEntrance({ ...parts, gate }),
    visits: createVisits({ ...parts, gate }),
    challenges: certificates.challenges,
    api: createApi({ ...parts, ready, anonymous, callers: createCallers(parts), endpoint: createEndpoint(parts) }),
    toMachine: createMachineProxy({ ...parts, toGuest }),
    toApp: createAppProxy({ ...parts, toGuest }),
    toLlm: llmDoor(parts.llm),
    sites: createStaticSites(parts),
  });
  return createListeners({ ...parts, handler, domain, fallback: await certificates.ca.issue(domain) });
}

async function openSsh(parts: Parts) {
  const hostKey = await loadHostKey(parts.vault);
  const runLine = createRunLine(parts);
  const machineDoor = createMachineDoor(parts);
  parts.machines.fleet.onStart(repositoryTunnel({ ...parts, hostKey }));
  const frontDesk = createFrontDesk({
    ...parts,
    machineDoor,
    runLine,
    namesOf: (caller) => namesInUse(parts.db, caller),
  });
  return { hostKey, ...createSshDoor({ ...parts, frontDesk, machineDoor, hostKey }) };
}

async function start(config: Config, log: Logger, closers: Closers): Promise<Omit<RunningServer, 'stop'>> {
  const { data, domain, host, publicPorts, tls } = config;
  const ports: ServerNote['ports'] = { ...config.ports };
  const addresses = createAddresses({ domain, ports, publicPorts });
  let ready = false;

  const storage = { ...(await openStorage(config, log, closers)), addresses };
  const parts = withCommands(config, await openDomains(config, storage, closers));
  const ssh = await openSsh(parts);
  const edge = await openEdge(config, parts, () => ready);
  await Promise.all([parts.deployer.recover(), parts.blobs.sweep(), parts.machines.resume()]);

  const sweeper = createLoop('remove what has expired', log, async () => {
    for (const each of [parts.anonymousSites, parts.pieces, parts.operations]) await each.sweep();
    return undefined;
  });
  const closeHttp = (): Promise<unknown> =>
    Promise.all([edge.close(), parts.commandRunner.close().then(parts.operations.idle)]);
  closers.add(() => Promise.all([ssh.close(), closeHttp(), sweeper.close()]));
  ports.https = await listen(edge.https, { host, port: ports.https, variables: { port: 'BERTH_HTTPS_PORT' } });
  ports.http = await listen(edge.http, { host, port: ports.http, variables: { port: 'BERTH_HTTP_PORT' } });
  ports.ssh = await listen(ssh.listener, { host, port: ports.ssh, variables: { port: 'BERTH_SSH_PORT' } });
  for (const listener of [edge.https, edge.http, ssh.listener]) {
    listener.on('error', (error: Error) => log.error({ err: error }, 'could not accept a connection'));
  }

  const { challenges, ca } = parts.certificates;
  if (challenges && tls.dnsPort !== undefined) {
    const responder = await startDnsResponder({ host: tls.dnsHost, port: tls.dnsPort, domain, challenges });
    closers.add(responder.close);
    ports.dns = responder.port;
  }

  // Not before now, because an app is told its URL, and a port may have been chosen only just.
  await parts.runner.resume();

  const caFile = join(data, 'ca.pem');
  await Promise.all([
    writeDurably(caFile, ca.root, 0o644),
    writeServerNote(data, { pid: process.pid, domain, ports, publicPorts }),
  ]);
  const adminCode = (await parts.accounts.hasAdministrator())
    ? undefined
    : (await issueHostCode(parts.db, config.limits)).code;
  for (const background of [parts.certificates, parts.domainChecks, parts.webhooks, sweeper]) background.start();
  ready = true;
  closers.add(() => {
    ready = false;
  });
  log.info({ domain, host, ports }, 'ready');
  const isLocal = (await parts.certificates.stateOf(`*.${domain}`)).source === 'local';
  return { addresses, caFile: isLocal ? caFile : undefined, adminCode, hostKeyFingerprint: ssh.hostKey.fingerprint };
}

/** Resolves once every listener is ready. If it rejects, whatever had started has been stopped again. */
export async function startServer(config: Config, log: Logger): Promise<RunningServer> {
  const closers = createClosers(log);
  try {
    return { ...(await start(config, log, closers)), stop: closers.closeAll };
  } catch (error) {
    await closers.closeAll();
    throw error;
  }
}
