import { addAbortSignal, type Duplex } from 'node:stream';
import { TMUX_ATTACH_COMMAND } from '../../commands/resources/run-process.js';
import type { TargetLookup } from '../../commands/resources/target-lookup.js';
import type { Permissions } from '../../core/access/permissions.js';
import type { Accounts } from '../../core/accounts/accounts.js';
import type { Audit } from '../../core/accounts/audit.js';
import type { Caller, Visitor } from '../../core/accounts/caller.js';
import { RESERVED_SSH_USERS } from '../../core/accounts/handles.js';
import { type ExecTarget, machineExecTarget } from '../../deploy/runner/exec-target.js';
import { BerthError, errorCode, UsageError } from '../../lib/errors.js';
import type { Fleet, UserMachines } from '../../machines/index.js';
import { createProcessStreams } from './process-streams.js';
import type { SshSession } from './session.js';

const MACHINE_USER_PREFIX = 'vm+';
const LOOPBACK = ['localhost', '127.0.0.1', '::1'];

export interface SshDestination {
  caller: Caller;
  place: ExecTarget;
}

/**
 * Connects a client directly to a machine or running app, which the client selects with its SSH user name, as in `ssh
 * vm+NAME@host`.
 */
export interface MachineAccess {
  /**
   * Resolves the SSH user name to a machine or app, or to undefined if the session is for Berth's own commands. With
   * the `vm+` prefix, the name can be any machine or app on which the user has at least the deploy role. Without it,
   * only the user's own machines match.
   */
  resolveDestination(visitor: Visitor): Promise<SshDestination | undefined>;
  /** Runs the session's command, shell or subsystem in the destination, and resolves to its exit status. */
  enter(destination: SshDestination, session: SshSession): Promise<number>;
  /** Opens a connection for `ssh -L`. Only the machine's own ports can be reached. */
  forward(destination: SshDestination, to: { host: string; port: number }, signal: AbortSignal): Promise<Duplex>;
}

export function createMachineAccess(options: {
  targetLookup: TargetLookup;
  machines: UserMachines;
  fleet: Fleet;
  permissions: Permissions;
  accounts: Accounts;
  audit: Audit;
}): MachineAccess {
  const { targetLookup, accounts, machines, fleet, permissions, audit } = options;
  return {
    async resolveDestination({ user, key, address }) {
      if (RESERVED_SSH_USERS.has(user)) return undefined;
      const callerLookup = accounts.findByKey(key.fingerprint, address);
      if (!user.startsWith(MACHINE_USER_PREFIX)) {
        // Treat a locked account as having no such machine. The session then goes to Berth's command handler, which
        // reports the lock, as JSON if the client asked for that.
        const caller = await callerLookup.catch((error: unknown) =>
          errorCode(error) === 'locked' ? undefined : Promise.reject(error),
        );
        const machine = caller && (await machines.records.find(caller, user));
        return caller && machine && { caller, place: machineExecTarget({ machines, fleet }, machine) };
      }
      const caller = await callerLookup;
      if (caller) {
        const name = user.slice(MACHINE_USER_PREFIX.length);
        const granted = await permissions.grant(caller, name, 'deploy');
        return { caller: granted, place: await targetLookup.getExecTarget(granted, name) };
      }
      const fix = 'For another key, give ssh: -o IdentitiesOnly=yes -i KEY_FILE';
      throw new BerthError({ code: 'not_found', message: `The key ${key.fingerprint} has no machines here.`, fix });
    },
    async enter({ caller, place }, session) {
      const wantsTmux = session.command === '--session';
      if (wantsTmux && !session.pty)
        throw new UsageError({ message: '--session needs a terminal.', fix: 'Give ssh the flag -t.' });
      const streams = createProcessStreams(session, {});
      const request = {
        ...streams.request,
        command: wantsTmux ? TMUX_ATTACH_COMMAND : session.command,
        subsystem: session.subsystem,
      };
      const progress = (line: string): void => void session.print('stderr', [line]);
      const { signal, release } = permissions.watch(caller, AbortSignal.any([session.signal, session.stopping]));
      try {
        const [process] = await Promise.all([
          place.startProcess(request, { progress, signal }),
          audit.record(caller, { action: 'ssh', target: place.name }),
        ]);
        return await streams.attach(process, signal);
      } finally {
        release();
      }
    },
    async forward({ caller, place }, { host, port }, disconnected) {
      if (!LOOPBACK.includes(host) && host !== place.name)
        throw new Error("only the machine's own ports can be forwarded to");
      if (!caller.grant) return place.dial(port, disconnected);
      const { signal, release } = permissions.watch(caller, disconnected);
      try {
        return addAbortSignal(
          signal,
          (await place.dial(port, signal)).on('error', () => {}),
        ).once('close', release);
      } catch (error) {
        release();
        throw error;
      }
    },
  };
}
