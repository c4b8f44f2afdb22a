import { setMaxListeners } from 'node:events';
import type { Socket } from 'node:net';
import type { Logger } from 'pino';
import type { Connection } from 'ssh2';
import type { Addresses } from '../../config/addresses.js';
import type { Limits } from '../../config/limits.js';
import type { Accounts } from '../../core/accounts/accounts.js';
import type { Caller, Visitor } from '../../core/accounts/caller.js';
import type { Meters } from '../../core/quotas/meters.js';
import { remoteAddressOf } from '../../lib/net/ip-addresses.js';
import type { ChangeFeed } from '../../storage/db/change-feed.js';
import { authenticate } from './authenticate.js';
import type { MachineAccess } from './machine-access.js';
import { relayPortForward } from './port-forward.js';
import { serveSession } from './session.js';
import type { SessionRouter } from './session-router.js';

/**
 * How long to wait before destroying a socket, so that the last messages reach the client. A client whose key was
 * removed cannot start a command in this time, because every command looks the key up again.
 */
const DISCONNECT_DELAY_MS = 500;

export interface ConnectionOptions {
  accounts: Accounts;
  changes: ChangeFeed;
  sessionRouter: SessionRouter;
  machineAccess: MachineAccess;
  addresses: Addresses;
  limits: Limits;
  meters: Meters;
  log: Logger;
}

export interface ConnectionEvents {
  onSignedIn(): void;
  /** Called if the server could not tell whether a key may sign in. This does not count as a failed sign-in. */
  onServerError(): void;
  /** Called when a session starts. `done` resolves when its work has finished. */
  trackWork(done: Promise<unknown>): void;
}

/** Serves one client connection. Returns a function that tells its sessions that the server is stopping. */
export function serveConnection(
  connection: Connection,
  socket: Socket,
  options: ConnectionOptions,
  events: ConnectionEvents,
): () => void {
  const { accounts, changes, sessionRouter, machineAccess, addresses, limits, meters, log } = options;
  const address = remoteAddressOf(socket);
  const disconnected = new AbortController();
  const stopping = new AbortController();
  let visitor: Visitor | undefined;
  let caller: Caller | undefined;
  let channels = 0;
  let forwards = 0;
  setMaxListeners(0, disconnected.signal, stopping.signal);

  // Destroys the socket after a short delay. ssh2 only half-closes it, which would leave it open if the client had
  // died.
  const disconnect = (): void => void setTimeout(() => socket.destroy(), DISCONNECT_DELAY_MS).unref();
  connection.on('error', (error) => {
    log.debug({ address, reason: error.message }, 'an SSH connection failed');
    disconnect();
  });
  socket.once('finish', disconnect);

  // Disconnect the client as soon as its key stops being valid. An undefined id means that any account may have
  // changed.
  const unsubscribe = changes.subscribe('account', async (id) => {
    if (caller && (id === undefined || id === caller.accountId) && !(await accounts.isKeyValid(caller))) disconnect();
  });
  socket.once('close', () => {
    unsubscribe();
    disconnected.abort();
  });

  function onVisitor(verified: Visitor): void {
    visitor = verified;
    events.onSignedIn();
  }
  function onCaller(current: Caller): void {
    caller = current;
  }

  function exceedsLimit(limit: 'sshChannels' | 'sshForwards', wanted: number): boolean {
    if (wanted > limits[limit]) meters.refusals[limit]++;
    return wanted > limits[limit];
  }

  authenticate({
    connection,
    address,
    accounts,
    addresses,
    limits,
    meters,
    log,
    onVisitor,
    onServerError: events.onServerError,
  });
  connection.on('session', (accept, reject) => {
    const authenticated = visitor;
    if (!authenticated || stopping.signal.aborted || exceedsLimit('sshChannels', channels + 1)) return reject();
    channels++;
    const request = accept().on('close', () => channels--);
    serveSession({
      request,
      connection,
      socket,
      disconnected: disconnected.signal,
      stopping: stopping.signal,
      run(session) {
        const status = sessionRouter(session, authenticated, onCaller);
        events.trackWork(status.then(session.drained));
        return status;
      },
    });
  });
  connection.on('tcpip', async (accept, reject, { destIP: host, destPort: port }) => {
    try {
      const destination =
        !exceedsLimit('sshForwards', ++forwards) && visitor && (await machineAccess.resolveDestination(visitor));
      if (!destination) return reject();
      onCaller(destination.caller);
      const guest = await machineAccess.forward(destination, { host, port }, disconnected.signal);
      if (socket.destroyed) guest.destroy();
      else await relayPortForward(accept(), guest, { connection, socket });
    } catch {
      if (!socket.destroyed) reject();
    } finally {
      forwards--;
    }
  });
  return () => stopping.abort();
}
