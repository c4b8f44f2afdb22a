import type { Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import type { Logger } from 'pino';
import ssh2 from 'ssh2';
import type { Addresses } from '../../config/addresses.js';
import type { Accounts } from '../../core/accounts/accounts.js';
import type { Caller } from '../../core/accounts/caller.js';
import type { Apps } from '../../core/apps/apps.js';
import type { Meters } from '../../core/quotas/meters.js';
import type { GitRequest, GitService } from '../../deploy/push/git-service.js';
import { BerthError } from '../../lib/errors.js';
import type { Guest, Machine, UserMachines } from '../../machines/index.js';
import { limitTunnelConnections, REPOSITORY_PORT } from '../../machines/index.js';
import { type CommandLogEntry, startCommandLogEntry } from '../../ops/monitoring/command-log.js';
import { printProblem } from './command-runner.js';
import { isGitCommand, runGitCommand } from './git-command.js';
import type { HostKey } from './host-key.js';
import { type SshSession, serveSession } from './session.js';
import { SSH_ALGORITHMS } from './ssh-server.js';

const MAX_CONNECTIONS = 4;

interface Options {
  accounts: Accounts;
  apps: Apps;
  machines: UserMachines;
  gitService: GitService;
  hostKey: HostKey;
  addresses: Addresses;
  meters: Meters;
  log: Logger;
}

/**
 * Gives a machine created with --repo an SSH server on its loopback interface, through which it can clone and push that
 * one site's repository without a key. Git commands run with the access of the key that created the machine, and are
 * refused once that key is removed.
 */
export function createRepositoryTunnel({
  accounts,
  apps,
  machines,
  gitService,
  hostKey,
  addresses,
  meters,
  log,
}: Options): (machine: Machine, guest: Guest) => Promise<void> {
  async function serve(id: string, session: SshSession, entry: CommandLogEntry): Promise<number> {
    const { fingerprint, owner_id: owner, repository_id: appId, name } = await machines.records.reload(id);
    const caller = await accounts.findByKey(fingerprint, `machine ${name ?? id}`);
    if (!appId || caller?.accountId !== owner) {
      const message = "This machine's site, or the key that made the machine, has been removed.";
      throw new BerthError({
        code: 'forbidden',
        message,
        fix: "Make another machine with 'cp', or with 'new --repo'.",
      });
    }
    const app = await apps.reload(appId);
    const refusal = new BerthError({
      code: 'forbidden',
      message: `This machine can only clone and push ${app.name}.`,
      fix: `Its remote is ssh://berth/${app.name}`,
    });
    const restrictToApp = (operation: GitService['push']) => (request: GitRequest) =>
      request.name === app.name ? operation(request) : Promise.reject(refusal);
    if (!session.command || !isGitCommand(session.command)) throw refusal;
    const client = { session, signIn: async (): Promise<Caller> => caller };
    return runGitCommand(
      session.command,
      client,
      { push: restrictToApp(gitService.push), fetch: restrictToApp(gitService.fetch) },
      entry,
    );
  }

  function serveConnection(id: string, socket: Duplex): void {
    const disconnected = new AbortController();
    const { signal } = disconnected;
    function run(session: SshSession): Promise<number> {
      const entry = startCommandLogEntry({ meters, log }, { via: 'machine' });
      return serve(id, session, entry)
        .catch((error: unknown) => printProblem(session, entry.fail(error), addresses.ssh(), false))
        .finally(entry.end);
    }
    socket.once('close', () => disconnected.abort());
    new ssh2.Server({ hostKeys: [hostKey.privateKey], ident: 'Berth', algorithms: SSH_ALGORITHMS }, (connection) => {
      connection.on('error', () => socket.destroy()).on('authentication', (context) => context.accept());
      connection.once('session', (accept) =>
        serveSession({ request: accept(), connection, socket, disconnected: signal, stopping: signal, run }),
      );
    }).injectSocket(socket as Socket);
  }

  return async ({ id, repository_id: appId }, guest) => {
    if (!appId) return;
    await guest.openTunnel(
      REPOSITORY_PORT,
      limitTunnelConnections(MAX_CONNECTIONS, (connection) => serveConnection(id, connection)),
    );
  };
}
