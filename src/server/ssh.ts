import { namesInUse } from '../core/apps/names.js';
import { createRunLine } from '../interfaces/ssh/command-runner.js';
import type { HostKey } from '../interfaces/ssh/host-key.js';
import { createMachineAccess } from '../interfaces/ssh/machine-access.js';
import { createRepositoryTunnel } from '../interfaces/ssh/repository-tunnel.js';
import { createSessionRouter } from '../interfaces/ssh/session-router.js';
import type { SshServer } from '../interfaces/ssh/ssh-server.js';
import { createSshServer } from '../interfaces/ssh/ssh-server.js';
import type { Backend } from './backend.js';
import type { CommandLayer } from './commands.js';
import type { ServerContext } from './context.js';

interface Dependencies {
  backend: Backend;
  commandLayer: CommandLayer;
  hostKey: HostKey;
}

/**
 * Creates the SSH server, which does not listen yet. Also arranges for each machine that starts to get its tunnel to
 * Berth's git service.
 */
export function createSshInterface(
  context: ServerContext,
  { backend, commandLayer, hostKey }: Dependencies,
): SshServer {
  const { limits, addresses, meters, log } = context;
  const { trustedProxies, balancers } = context.config;
  const { db, changes, cluster } = backend.storage;
  const { audit, accounts, enrolment, permissions, apps } = backend.core;
  const { machines, fleet } = backend.machineModule;
  const { gitService } = backend.deploy;
  const { commands, execute, targetLookup } = commandLayer;

  fleet.onStart(createRepositoryTunnel({ accounts, apps, machines, gitService, hostKey, addresses, meters, log }));
  const runLine = createRunLine({ commands, execute, limits, meters, log });
  const machineAccess = createMachineAccess({ targetLookup, machines, fleet, permissions, accounts, audit });
  const sessionRouter = createSessionRouter({
    accounts,
    gitService,
    machineAccess,
    commands,
    runLine,
    enrolment,
    addresses,
    limits,
    meters,
    log,
    namesOf: (caller) => namesInUse(db, caller),
  });
  return createSshServer({
    hostKey,
    trustedProxies,
    balancers,
    cluster,
    accounts,
    changes,
    sessionRouter,
    machineAccess,
    addresses,
    limits,
    meters,
    log,
  });
}
