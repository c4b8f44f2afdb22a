import type { Logger } from 'pino';
import type { Addresses } from '../../config/addresses.js';
import type { Limits } from '../../config/limits.js';
import type { Accounts } from '../../core/accounts/accounts.js';
import type { Caller, Visitor } from '../../core/accounts/caller.js';
import type { Meters } from '../../core/quotas/meters.js';
import type { GitService } from '../../deploy/push/git-service.js';
import { BerthError } from '../../lib/errors.js';
import { createKeyedCounter } from '../../lib/throttling/keyed-counter.js';
import { type CommandLogEntry, startCommandLogEntry } from '../../ops/monitoring/command-log.js';
import { type ClientSession, printProblem } from './command-runner.js';
import { isGitCommand, runGitCommand } from './git-command.js';
import { createJoinHandler, type JoinOptions } from './join.js';
import { createKeyboard } from './keyboard.js';
import type { MachineAccess } from './machine-access.js';
import { createRepl, type ReplOptions } from './repl.js';
import type { SshSession } from './session.js';

const FILE_COPY_COMMAND = /^(scp -\S*[tf]|scp( -\w+)+ -[tf]|rsync --server) /;

/**
 * Routes an SSH session to a machine, git, the join flow, the prompt or a command, and resolves to its exit status.
 * `onCaller` receives the identity that the session acts as.
 */
export type SessionRouter = (
  session: SshSession,
  visitor: Visitor,
  onCaller: (caller: Caller) => void,
) => Promise<number>;

export interface SessionRouterOptions extends ReplOptions, JoinOptions {
  accounts: Accounts;
  gitService: GitService;
  machineAccess: MachineAccess;
  addresses: Addresses;
  limits: Limits;
  meters: Meters;
  log: Logger;
}

function fileCopyUnsupportedError(addresses: Addresses): BerthError {
  return new BerthError({
    code: 'unsupported',
    message: `To copy files to a machine, connect as vm+NAME@${addresses.domain}.`,
    fix: `For a site, send an archive: tar -czf - -C FOLDER . | ${addresses.ssh()}deploy NAME -`,
  });
}

export function createSessionRouter(options: SessionRouterOptions): SessionRouter {
  const { accounts, gitService, machineAccess, runLine, addresses, limits, meters } = options;
  const repl = createRepl(options);
  const join = createJoinHandler(options);
  /** The number of open sessions for each key. */
  const openSessions = createKeyedCounter();

  async function route(client: ClientSession, visitor: Visitor, entry: CommandLogEntry): Promise<number> {
    const { command, subsystem } = client.session;
    if (subsystem !== undefined || FILE_COPY_COMMAND.test(command ?? '')) throw fileCopyUnsupportedError(addresses);
    if (visitor.user === 'join') {
      entry.command = 'join';
      const status = await join({ ...client, signIn: () => client.signIn().then(entry.setCaller) }, visitor);
      if (status !== 0) entry.outcome = 'failed';
      return status;
    }
    if (command === undefined) return repl(client);
    if (isGitCommand(command)) return runGitCommand(command, client, gitService, entry);
    return runLine(command, client, addresses.ssh());
  }

  return async (session, visitor, onCaller) => {
    const { fingerprint } = visitor.key;
    const welcome = ({ handle }: Caller): void =>
      void session.print('stderr', [
        `Made the account '${handle}' for the key ${fingerprint}. To rename it: ${addresses.ssh()}handle NEW`,
        'If you meant another key, give ssh: -o IdentitiesOnly=yes -i KEY_FILE',
      ]);
    const signIn = async (): Promise<Caller> => {
      const caller = await accounts.signIn(visitor, welcome);
      onCaller(caller);
      return caller;
    };

    const who = { fingerprint, address: visitor.address };
    const entry = startCommandLogEntry(options, { via: 'ssh', who });
    const release = openSessions.acquire(fingerprint);
    try {
      if (openSessions.count(fingerprint) > limits.sshSessions) {
        meters.refusals.sshSessions++;
        const message = `This key already has ${limits.sshSessions} sessions open, which is the limit.`;
        throw new BerthError({ code: 'limit', message, fix: 'Close one, and try again.' });
      }
      const destination = await machineAccess.resolveDestination(visitor);
      if (destination) {
        onCaller(destination.caller);
        entry.command = 'ssh';
        return await machineAccess.enter({ ...destination, caller: entry.setCaller(destination.caller) }, session);
      }
      const isInteractive = session.pty && !isGitCommand(session.command ?? '');
      return await route(
        { session, who, signIn, keyboard: isInteractive ? createKeyboard(session) : undefined },
        visitor,
        entry,
      );
    } catch (error) {
      if (!session.signal.aborted) return printProblem(session, entry.fail(error), addresses.ssh(), false);
      entry.outcome = 'interrupted';
      return 1;
    } finally {
      release();
      // `runLine` logs each command line itself. Log this entry only for what it does not cover: git, join, a machine
      // session, or a failure.
      if (entry.command !== undefined || entry.outcome !== 'ok') entry.end();
    }
  };
}
