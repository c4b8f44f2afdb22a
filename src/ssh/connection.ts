import { setMaxListeners } from 'node:events';
import type { Socket } from 'node:net';
import type { Logger } from 'pino';
import type { Connection } from 'ssh2';
import type { Accounts } from '../accounts/accounts.js';
import type { Caller, Visitor } from '../accounts/caller.js';
import type { Changes } from '../db/changes.js';
import type { Addresses } from '../lib/addresses.js';
import type { Limits } from '../lib/limits.js';
import type { Meters } from '../lib/meters.js';
import { peerOf } from '../lib/networks.js';
import { authenticate } from './authenticate.js';
import { relay } from './forward.js';
import type { FrontDesk } from './front-desk.js';
import type { MachineDoor } from './machine-door.js';
import { serveSession } from './session.js';

/**
 * The delay before a socket is destroyed, so that final messages reach the client. No new command can start during it.
 */
const PARTING_MS = 500;

export interface ConnectionOptions {
  accounts: Accounts;
  changes: Changes;
  frontDesk: FrontDesk;
  machineDoor: MachineDoor;
  addresses: Addresses;
  limits: Limits;
  meters: Meters;
  log: Logger;
}

export interface ConnectionEvents {
  signedIn(): void;
  /** Called if the server could not tell whether a key may sign in. This does not count as a failed sign-in. */
  excused(): void;
  /** Called when a session starts. `done` resolves when its work has finished. */
  working(done: Promise<unknown>): void;
}

/** Serves one client connection. Returns a function that tells its sessions that the server is stopping. */
export function serveConnection(
  connection: Connection,
  socket: Socket,
  options: ConnectionOptions,
  events: ConnectionEvents,
): () => void {
  const { accounts, changes, frontDesk, machineDoor, addresses, limits, meters, log } = options;
  const address = peerOf(socket);
  const disconnected = new AbortController();
  const stopping = new AbortController();
  let visitor: Visitor | undefined;
  let caller: Caller | undefined;
  let channels = 0;
  let forwards = 0;
  setMaxListeners(0, disconnected.signal, stopping.signal);

  // ssh2 only half-closes the socket, which stays open if the peer has died.
  const hangUp = (): void => void setTimeout(() => socket.destroy(), PARTING_MS).unref();
  connection.on('error', (error) => {
    log.debug({ address, reason: error.message }, 'an SSH connection failed');
    hangUp();
  });
  socket.once('finish', hangUp);

  const unsubscribe = changes.subscribe('account', async (id) => {
    if (caller && (id === undefined || id === caller.accountId) && !(await accounts.stillValid(caller))) hangUp();
  });
  socket.once('close', () => {
    unsubscribe();
    disconnected.abort();
  });

  function onVisitor(proved: Visitor): void {
    visitor = proved;
    events.signedIn();
  }
  function onCaller(current: Caller): void {
    caller = current;
  }

  function isOver(limit: 'sshChannels' | 'sshForwards', wanted: number): boolean {
    if (wanted > limits[limit]) meters.refusals[limit]++;
    return wanted > limits[limit];
  }

  authenticate({ connection, address, accounts, addresses, limits, meters, log, onVisitor, onFault: events.excused });
  connection.on('session', (accept, reject) => {
    const who = visitor;
    if (!who || stopping.signal.aborted || isOver('sshChannels', channels + 1)) return reject();
    channels++;
    const request = accept().on('close', () => channels--);
    serveSession({
      request,
      connection,
      socket,
      disconnected: disconnected.signal,
      stopping: stopping.signal,
      run(session) {
        const status = frontDesk(session, who, onCaller);
        events.working(status.then(session.drained));
        return status;
      },
    });
  });
  connection.on('tcpip', async (accept, reject, { destIP: host, destPort: port }) => {
    try {
      const destination = !isOver('sshForwards', ++forwards) && visitor && (await machineDoor.destination(visitor));
      if (!destination) return reject();
      onCaller(destination.caller);
      const guest = await machineDoor.forward(destination, { host, port }, disconnected.signal);
      if (socket.destroyed) guest.destroy();
      else await relay(accept(), guest, { connection, socket });
    } catch {
      if (!socket.destroyed) reject();
    } finally {
      forwards--;
    }
  });
  return () => stopping.abort();
}
