import { join } from 'node:path';
import type { Logger } from 'pino';
import type { Addresses } from '../config/addresses.js';
import { createAddresses } from '../config/addresses.js';
import type { Config } from '../config/config.js';
import { fitToOpenFileLimit } from '../config/open-file-limit.js';
import { issueHostCode } from '../core/accounts/join-codes.js';
import { createMeters } from '../core/quotas/meters.js';
import { loadHostKey } from '../interfaces/ssh/host-key.js';
import type { CleanupStack } from '../lib/async/cleanup-stack.js';
import { createCleanupStack } from '../lib/async/cleanup-stack.js';
import { writeDurably } from '../lib/fs/files.js';
import { startQuiesceServer } from '../ops/backup/disk-quiescing.js';
import type { RunningServerInfo } from '../storage/data-folder/data-folder.js';
import { writeRunningServerInfo } from '../storage/data-folder/data-folder.js';
import { openBackend } from './backend.js';
import { createCommandLayer } from './commands.js';
import type { ServerContext } from './context.js';
import { openEdge } from './edge.js';
import { openEdgeRouting } from './edge-routing.js';
import { createHttpInterfaces } from './http.js';
import { createMainServerWork } from './main-server.js';
import { listenOnPorts } from './ports.js';
import { createSshInterface } from './ssh.js';

export interface RunningServer {
  addresses: Addresses;
  hostKeyFingerprint: string;
  /**
   * The path of the local CA's certificate, which clients have to trust. Undefined if the server's certificates come
   * from elsewhere.
   */
  caFile: string | undefined;
  /** A one-time code that makes a key an administrator. Undefined if the server already has an administrator. */
  adminCode: string | undefined;
  /**
   * Resolves if this is one of several servers and it can no longer carry on in its role, such as when another has
   * taken over as the main server. The caller must then stop it, and may start it again.
   */
  roleLost: Promise<void>;
  stop(): Promise<void>;
}

async function start(config: Config, log: Logger, cleanup: CleanupStack): Promise<RunningServer> {
  const { data, domain, host, publicPorts } = config;
  const ports: RunningServerInfo['ports'] = { ...config.ports };
  const addresses = createAddresses({ domain, ports, publicPorts });
  const limits = await fitToOpenFileLimit(config.limits, log);
  const diskPaths = { data, storage: config.storage };
  const context: ServerContext = { config, limits, addresses, diskPaths, meters: createMeters(), log, cleanup };
  let isReady = false;

  const backend = await openBackend(context);
  const { db, vault, cluster } = backend.storage;
  const { certificates } = backend.services;
  const commandLayer = createCommandLayer(context, backend);
  const hostKey = await loadHostKey(vault);
  const ssh = createSshInterface(context, { backend, commandLayer, hostKey });
  const routing = await openEdgeRouting(context, backend);
  const httpInterfaces = createHttpInterfaces(context, {
    backend,
    commandLayer,
    routing,
    hostKey,
    ready: () => isReady,
  });
  const edge = await openEdge(context, { backend, routing, httpInterfaces });
  // The edge is normally closed together with the interfaces, below. This covers a start that fails before then.
  cleanup.add(edge.close);

  const mainServerWork = createMainServerWork(context, { backend, operations: httpInterfaces.operations });
  const isMain = (cluster?.membership.role() ?? 'main') === 'main';
  const roleLost = mainServerWork.followRoleChanges();
  if (isMain) await mainServerWork.recover();
  const quiesceServer = await startQuiesceServer({ data, db, fleet: backend.machineModule.fleet, log });
  cleanup.add(quiesceServer.close);

  cleanup.add(() => cluster?.peerListener.close());
  cleanup.add(() => Promise.all([ssh.close(), edge.close(), httpInterfaces.close(), mainServerWork.close()]));
  cluster?.peerListener.serve({ ssh: ssh.serveFromPeer, http: edge.serveFromPeer });
  await listenOnPorts(context, { edge, ssh, certificates, ports });
  if (isMain) await mainServerWork.start();

  const caFile = join(data, 'ca.pem');
  await Promise.all([
    writeDurably(caFile, certificates.ca.root, 0o644),
    writeRunningServerInfo(data, { pid: process.pid, domain, ports, publicPorts }),
  ]);
  const hasAdministrator = await backend.core.accounts.hasAdministrator();
  const adminCode = hasAdministrator ? undefined : (await issueHostCode(db, config.limits)).code;
  backend.services.start();
  await cluster?.membership.setAcceptingWork(true);
  isReady = true;
  cleanup.add(() => {
    isReady = false;
    backend.machineModule.beginShutdown();
    return cluster?.membership.setAcceptingWork(false);
  });
  log.info({ domain, host, ports }, 'ready');

  const usesLocalCa = (await certificates.stateOf(`*.${domain}`)).source === 'local';
  return {
    addresses,
    hostKeyFingerprint: hostKey.fingerprint,
    caFile: usesLocalCa ? caFile : undefined,
    adminCode,
    roleLost,
    stop: cleanup.closeAll,
  };
}

/** Starts the server, and resolves once every listener is ready. If it rejects, whatever had started has been stopped. */
export async function startServer(config: Config, log: Logger): Promise<RunningServer> {
  const cleanup = createCleanupStack(log);
  try {
    return await start(config, log, cleanup);
  } catch (error) {
    await cleanup.closeAll();
    throw error;
  }
}
