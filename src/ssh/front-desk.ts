import type { Logger } from 'pino';
import type { Accounts } from '../accounts/accounts.js';
import type { Caller, Visitor } from '../accounts/caller.js';
import type { GitService } from '../deploy/push.js';
import type { Addresses } from '../lib/addresses.js';
import { BerthError } from '../lib/errors.js';
import type { Limits } from '../lib/limits.js';
import type { Meters } from '../lib/meters.js';
import { createPlaces } from '../lib/places.js';
import { type Entry, openEntry } from '../monitoring/journal.js';
import { isGitCommand, runGitCommand } from './git-command.js';
import { createJoin, type JoinOptions } from './join.js';
import { createKeyboard } from './keyboard.js';
import type { MachineDoor } from './machine-door.js';
import { createRepl, type ReplOptions } from './repl.js';
import { printProblem, type Seat } from './run-line.js';
import type { Session } from './session.js';

const FILE_COPIER = /^(scp -\S*[tf]|scp( -\w+)+ -[tf]|rsync --server) /;

/**
 * Routes an SSH session to a machine, git, the join flow, the prompt or a command, and resolves to its exit status.
 * `onCaller` receives the identity that the session acts as.
 */
export type FrontDesk = (session: Session, visitor: Visitor, onCaller: (caller: Caller) => void) => Promise<number>;

export interface FrontDeskOptions extends ReplOptions, JoinOptions {
  accounts: Accounts;
  gitService: GitService;
  machineDoor: MachineDoor;
  addresses: Addresses;
  limits: Limits;
  meters: Meters;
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
  const { accounts, gitService, machineDoor, runLine, addresses, limits, meters } = options;
  const repl = createRepl(options);
  const join = createJoin(options);
  /** The number of open sessions for each key. */
  const open = createPlaces();

  async function route(seat: Seat, visitor: Visitor, entry: Entry): Promise<number> {
    const { command, subsystem } = seat.session;
    if (subsystem !== undefined || FILE_COPIER.test(command ?? '')) throw notAFileServer(addresses);
    if (visitor.user === 'join') {
      entry.command = 'join';
      const status = await join({ ...seat, signIn: () => seat.signIn().then(entry.by) }, visitor);
      if (status !== 0) entry.outcome = 'failed';
      return status;
    }
    if (command === undefined) return repl(seat);
    if (isGitCommand(command)) return runGitCommand(command, seat, gitService, entry);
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

    const who = { fingerprint, address: visitor.address };
    const entry = openEntry(options, { door: 'ssh', who });
    const leave = open.take(fingerprint);
    try {
      if (open.heldBy(fingerprint) > limits.sshSessions) {
        meters.refusals.sshSessions++;
        const message = `This key already has ${limits.sshSessions} sessions open, which is the limit.`;
        throw new BerthError({ code: 'limit', message, fix: 'Close one, and try again.' });
      }
      const destination = await machineDoor.destination(visitor);
      if (destination) {
        onCaller(destination.caller);
        entry.command = 'ssh';
        return await machineDoor.enter({ ...destination, caller: entry.by(destination.caller) }, session);
      }
      const typing = session.pty && !isGitCommand(session.command ?? '');
      return await route(
        { session, who, signIn, keyboard: typing ? createKeyboard(session) : undefined },
        visitor,
        entry,
      );
    } catch (error) {
      if (!session.signal.aborted) return printProblem(session, entry.fail(error), addresses.ssh(), false);
      entry.outcome = 'interrupted';
      return 1;
    } finally {
      leave();
      // Command lines are logged separately, each with its own journal entry.
      if (entry.command !== undefined || entry.outcome !== 'ok') entry.end();
    }
  };
}
