import type { Logger } from 'pino';
import type { Accounts } from '../accounts/accounts.js';
import type { Caller, Visitor } from '../accounts/caller.js';
import type { GitService } from '../deploy/push.js';
import type { Addresses } from '../lib/addresses.js';
import { BerthError } from '../lib/errors.js';
import type { Limits } from '../lib/limits.js';
import { reportable } from '../lib/report.js';
import { isGitCommand, runGitCommand } from './git-command.js';
import { createJoin, type JoinOptions } from './join.js';
import { createKeyboard } from './keyboard.js';
import type { MachineDoor } from './machine-door.js';
import { createRepl, type ReplOptions } from './repl.js';
import { printProblem, type Seat } from './run-line.js';
import type { Session } from './session.js';

const FILE_COPIER = /^(scp -\S*[tf]|scp( -\w+)+ -[tf]|rsync --server) /;

/** Decides what a session is for, and resolves to its exit status. `onCaller` hears whose account it acts on. */
export type FrontDesk = (session: Session, visitor: Visitor, onCaller: (caller: Caller) => void) => Promise<number>;

export interface FrontDeskOptions extends ReplOptions, JoinOptions {
  accounts: Accounts;
  gitService: GitService;
  machineDoor: MachineDoor;
  addresses: Addresses;
  limits: Limits;
  log: Logger;
}

function notAFileServer(addresses: Addresses): BerthError {
  return new BerthError({
    code: 'unsupported',
    message: `To copy files to a machine, connect as vm+NAME@${addresses.domain}.`,
    fix: `For a site, send an archive: tar -czf - -C FOLDER . | ${addresses.ssh()}deploy NAME -`,
  });
}

export function createFrontDesk(options: FrontDeskOptions): FrontDesk {
  const { accounts, gitService, machineDoor, runLine, addresses, limits, log } = options;
  const repl = createRepl(options);
  const join = createJoin(options);
  /** Open sessions, by key. */
  const open = new Map<string, number>();

  function route(seat: Seat, visitor: Visitor): Promise<number> {
    const { command, subsystem } = seat.session;
    if (subsystem !== undefined || FILE_COPIER.test(command ?? '')) throw notAFileServer(addresses);
    if (visitor.user === 'join') return join(seat, visitor);
    if (command === undefined) return repl(seat);
    if (isGitCommand(command)) return runGitCommand(command, seat, gitService);
    return runLine(command, seat, addresses.ssh());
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

    open.set(fingerprint, (open.get(fingerprint) ?? 0) + 1);
    try {
      if ((open.get(fingerprint) ?? 0) > limits.sshSessions) {
        const message = `This key already has ${limits.sshSessions} sessions open, which is the limit.`;
        throw new BerthError({ code: 'limit', message, fix: 'Close one, and try again.' });
      }
      const destination = await machineDoor.destination(visitor);
      if (destination) {
        onCaller(destination.caller);
        return await machineDoor.enter(destination, session);
      }
      const typing = session.pty && !isGitCommand(session.command ?? '');
      return await route({ session, signIn, keyboard: typing ? createKeyboard(session) : undefined }, visitor);
    } catch (error) {
      return session.signal.aborted ? 1 : printProblem(session, reportable(error, log), addresses.ssh(), false);
    } finally {
      const left = (open.get(fingerprint) ?? 1) - 1;
      if (left > 0) open.set(fingerprint, left);
      else open.delete(fingerprint);
    }
  };
}
