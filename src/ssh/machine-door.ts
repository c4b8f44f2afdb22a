import { addAbortSignal, type Duplex } from 'node:stream';
import type { Accounts } from '../accounts/accounts.js';
import type { Audit } from '../accounts/audit.js';
import type { Caller, Visitor } from '../accounts/caller.js';
import { FRONT_DOOR_USERS } from '../accounts/handles.js';
import { type NamedOptions, placeNamed } from '../commands/named.js';
import { TMUX_SESSION } from '../commands/run-in.js';
import { BerthError, errorCode, UsageError } from '../lib/errors.js';
import { machinePlace, type Place } from '../runner/places.js';
import { streamsOf } from './attach.js';
import type { Session } from './session.js';

const PREFIX = 'vm+';
const LOOPBACK = ['localhost', '127.0.0.1', '::1'];

export interface Destination {
  caller: Caller;
  place: Place;
}

/** Connects a client directly to the machine or running app that its SSH user name names. */
export interface MachineDoor {
  /**
   * Resolves the SSH user name to a machine or app, or to undefined if the session is for Berth's own commands. A name
   * without the `vm+` prefix matches only the visitor's own machines.
   */
  destination(visitor: Visitor): Promise<Destination | undefined>;
  enter(destination: Destination, session: Session): Promise<number>;
  /** Serves `ssh -L`, to the machine's own ports only. */
  forward(destination: Destination, to: { host: string; port: number }, signal: AbortSignal): Promise<Duplex>;
}

export function createMachineDoor(options: NamedOptions & { accounts: Accounts; audit: Audit }): MachineDoor {
  const { accounts, machines, permissions, audit } = options;
  return {
    async destination({ user, key, address }) {
      if (FRONT_DOOR_USERS.has(user)) return undefined;
      const holder = accounts.holding(key.fingerprint, address);
      if (!user.startsWith(PREFIX)) {
        // A locked account falls through to the command handler, which reports the lock in the output format that was
        // requested.
        const caller = await holder.catch((error: unknown) =>
          errorCode(error) === 'locked' ? undefined : Promise.reject(error),
        );
        const machine = caller && (await machines.records.find(caller, user));
        return caller && machine && { caller, place: machinePlace(machines, machine) };
      }
      const caller = await holder;
      if (caller) {
        const name = user.slice(PREFIX.length);
        const granted = await permissions.grant(caller, name, 'deploy');
        return { caller: granted, place: await placeNamed(options, granted, name) };
      }
      const fix = 'For another key, give ssh: -o IdentitiesOnly=yes -i KEY_FILE';
      throw new BerthError({ code: 'not_found', message: `The key ${key.fingerprint} has no machines here.`, fix });
    },
    async enter({ caller, place }, session) {
      const lasting = session.command === '--session';
      if (lasting && !session.pty)
        throw new UsageError({ message: '--session needs a terminal.', fix: 'Give ssh the flag -t.' });
      const streams = streamsOf(session, {});
      const request = {
        ...streams.request,
        command: lasting ? TMUX_SESSION : session.command,
        subsystem: session.subsystem,
      };
      const say = (line: string): void => void session.print('stderr', [line]);
      const { signal, release } = permissions.watch(caller, AbortSignal.any([session.signal, session.stopping]));
      try {
        const [process] = await Promise.all([
          place.enter(request, { say, signal }),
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
