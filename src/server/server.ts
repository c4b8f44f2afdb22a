import { join } from 'node:path';
import type { Logger } from 'pino';
import { type Addresses, createAddresses } from '../config/addresses.js';
import type { Config } from '../config/config.js';
import { issueHostCode } from '../core/accounts/join-codes.js';
import { type CleanupStack, createCleanupStack } from '../lib/async/cleanup-stack.js';
import { writeDurably } from '../lib/fs/files.js';
import { listen } from '../lib/net/listen.js';
import { checkNoPendingDiskMove } from '../machines/index.js';
import { startQuiesceServer } from '../ops/backup/disk-quiescing.js';
import { type RunningServerInfo, writeRunningServerInfo } from '../storage/data-folder/data-folder.js';
import { openDomains, withCommands } from './domains.js';
import { openEdge, openSsh } from './doors.js';
import { mainDuties } from './main-server-jobs.js';
import { openStorage } from './storage.js';

export interface RunningServer {
  addresses: Addresses;
  hostKeyFingerprint: string;
  /** Set where clients have to trust the local CA. */
  caFile: string | undefined;
  /** Set while the server has no administrator. */
  adminCode: string | undefined;
  /** Resolves if its part among several servers can no longer be played. It must then be stopped, and can start afresh. */
  outdated: Promise<void>;
  stop(): Promise<void>;
}

/*
 * The layers are built from the bottom up. A factory's options type says which of the parts so far it takes, and the
 * compiler checks that they are there.
 */

async function start(config: Config, log: Logger, closers: CleanupStack): Promise<Omit<RunningServer, 'stop'>> {
  const { data, domain, host, publicPorts, tls } = config;
  const ports: RunningServerInfo['ports'] = { ...config.ports };
  const addresses = createAddresses({ domain, ports, publicPorts });
  let ready = false;

  const storage = { ...(await openStorage(config, log, closers)), addresses };
  await checkNoPendingDiskMove(config, storage.db);
  const parts = withCommands(config, await openDomains(config, storage, closers));
  const ssh = await openSsh(parts);
  const edge = await openEdge(config, { ...parts, hostKey: ssh.hostKey }, () => ready);
  // It is closed below too, beside the other doors. This is for a start that does not get that far.
  closers.add(edge.close);
  const { cluster } = storage;
  const duties = mainDuties(parts);
  const role = cluster?.membership.role() ?? 'main';
  const outdated = duties.follow(cluster?.membership);
  if (role === 'main') await duties.inherit();

  closers.add((await startQuiesceServer({ ...parts, data, fleet: parts.fleet })).close);

  const closeHttp = (): Promise<unknown> =>
    Promise.all([edge.close(), parts.commandRunner.close().then(parts.operations.idle)]);
  closers.add(() => cluster?.peerListener.close());
  closers.add(() => Promise.all([ssh.close(), closeHttp(), duties.close()]));
  cluster?.peerListener.serve({ ssh: ssh.serveFromPeer, http: edge.fromPeer });
  ports.https = await listen(edge.https, { host, port: ports.https, variables: { port: 'BERTH_HTTPS_PORT' } });
  ports.http = await listen(edge.http, { host, port: ports.http, variables: { port: 'BERTH_HTTP_PORT' } });
  ports.ssh = await listen(ssh.listener, { host, port: ports.ssh, variables: { port: 'BERTH_SSH_PORT' } });
  for (const listener of [edge.https, edge.http, ssh.listener]) {
    listener.on('error', (error: Error) => log.error({ err: error }, 'could not accept a connection'));
  }

  const { challenges, ca } = parts.certificates;
  if (challenges && tls.dnsPort !== undefined) {
    const { startDnsResponder } = await import('../services/tls/acme-dns-server.js');
    const responder = await startDnsResponder({ host: tls.dnsHost, port: tls.dnsPort, domain, challenges });
    closers.add(responder.close);
    ports.dns = responder.port;
  }

  if (role === 'main') await duties.begin();

  const caFile = join(data, 'ca.pem');
  await Promise.all([
    writeDurably(caFile, ca.root, 0o644),
    writeRunningServerInfo(data, { pid: process.pid, domain, ports, publicPorts }),
  ]);
  const adminCode = (await parts.accounts.hasAdministrator())
    ? undefined
    : (await issueHostCode(parts.db, config.limits)).code;
  for (const background of [parts.certificates, parts.domainChecks, parts.webhooks, parts.siteServices.viewCounter])
    background.start();
  await cluster?.membership.setAcceptingWork(true);
  ready = true;
  closers.add(() => {
    ready = false;
    parts.machineModule.beginShutdown();
    return cluster?.membership.setAcceptingWork(false);
  });
  log.info({ domain, host, ports }, 'ready');
  const isLocal = (await parts.certificates.stateOf(`*.${domain}`)).source === 'local';
  return {
    addresses,
    outdated,
    caFile: isLocal ? caFile : undefined,
    adminCode,
    hostKeyFingerprint: ssh.hostKey.fingerprint,
  };
}

/** Resolves once every listener is ready. If it rejects, whatever had started has been stopped again. */
export async function startServer(config: Config, log: Logger): Promise<RunningServer> {
  const closers = createCleanupStack(log);
  try {
    return { ...(await start(config, log, closers)), stop: closers.closeAll };
  } catch (error) {
    await closers.closeAll();
    throw error;
  }
}
