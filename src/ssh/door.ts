import { createServer, type Server, type Socket } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import ssh2, { type ServerConfig } from 'ssh2';
import type { Cluster } from '../cluster/cluster.js';
import { type Network, networkOf, peerOf, within } from '../lib/networks.js';
import { createPlaces } from '../lib/places.js';
import { afterProxyHeader, behind } from '../lib/proxy-protocol.js';
import { createRate } from '../lib/rate.js';
import { createTurnAway } from '../lib/turn-away.js';
import { count } from '../lib/units.js';
import { type ConnectionOptions, serveConnection } from './connection.js';
import { handOn } from './hand-on.js';
import type { HostKey } from './host-key.js';
import { refusal } from './refusal.js';

const MISSED_KEEPALIVES = 8;
const FAILURE_WINDOW_SECONDS = 600;
const STOP_GRACE_MS = 10_000;
const LAST_WORDS_MS = 200;

/**
 * The algorithms offered, none of which use SHA-1 or CBC. ChaCha20 is left out because clients would prefer it, and
 * AES-GCM is several times faster here.
 */
export const ALGORITHMS: ServerConfig['algorithms'] = {
  cipher: ['aes128-gcm@openssh.com', 'aes256-gcm@openssh.com', 'aes128-ctr', 'aes256-ctr'],
  hmac: ['hmac-sha2-256-etm@openssh.com', 'hmac-sha2-512-etm@openssh.com', 'hmac-sha2-256', 'hmac-sha2-512'],
  compress: ['none'],
};

/** Accepts SSH connections, and limits their number and their failed sign-ins. */
export interface SshDoor {
  listener: Server;
  /** Serves a connection that another server has forwarded. */
  fromPeer(socket: Socket): void;
  /** Gives running pushes and commands a few seconds to finish, and then disconnects every client. */
  close(): Promise<void>;
}

interface Client {
  socket: Socket;
  stop?: () => void;
}

interface Options extends ConnectionOptions {
  hostKey: HostKey;
  trustedProxies: Network[];
  balancers: Network[];
  cluster: Cluster | undefined;
}

export function createSshDoor(options: Options): SshDoor {
  const { hostKey, cluster, limits, meters, log } = options;
  const isTrusted = within(options.trustedProxies);
  const clients = new Set<Client>();
  const passing = new Set<Socket>();
  const signingIn = createPlaces();
  const failures = createRate(limits.sshFailures, FAILURE_WINDOW_SECONDS);
  const turnAway = createTurnAway();
  const work = new Set<Promise<unknown>>();
  const config: ServerConfig = {
    hostKeys: [hostKey.privateKey],
    ident: 'Berth',
    algorithms: ALGORITHMS,
    keepaliveInterval: limits.sshKeepalive * 1000,
    keepaliveCountMax: MISSED_KEEPALIVES,
  };

  function working(done: Promise<unknown>): void {
    work.add(done);
    void done.finally(() => work.delete(done));
  }

  /**
   * Returns the reason to refuse a connection, if any, and counts it in the metrics. `blockedSeconds` is how much
   * longer the address is blocked.
   */
  function whyNot(network: string, trusted: boolean, wait: number): string | undefined {
    if (!trusted && wait > 0) {
      meters.refusals.sshFailures++;
      return `Too many failed sign-ins from your address. Try again in ${count(Math.ceil(wait / 60), 'minute')}.`;
    }
    if (!trusted && signingIn.heldBy(network) >= limits.sshLogins) {
      meters.refusals.sshLogins++;
      return 'Too many connections from your address are signing in. Try again shortly.';
    }
    if (clients.size < limits.sshConnections) return undefined;
    meters.refusals.sshConnections++;
    return 'Too many connections. Try again shortly.';
  }

  function admit(socket: Socket, network: string): void {
    const client: Client = { socket };
    const leave = signingIn.take(network);
    const deadline = setTimeout(() => {
      meters.refusals.sshLoginTime++;
      socket.destroy();
    }, limits.sshLoginTime * 1000);
    // A connection counts as at most one failure, however many keys it offers. One that never tries to authenticate
    // does not count, because it may be a health check.
    let failing = false;
    function excused(): void {
      failing = false;
    }
    function signedIn(): void {
      excused();
      clearTimeout(deadline);
      leave();
    }
    meters.connections.ssh = clients.add(client).size;
    socket.once('close', () => {
      if (failing) void failures.take(network);
      clearTimeout(deadline);
      leave();
      clients.delete(client);
      meters.connections.ssh = clients.size;
    });
    // Each socket gets its own ssh2 server, because ssh2 does not otherwise expose which socket a connection belongs
    // to.
    new ssh2.Server(config, (connection) => {
      connection.once('authentication', () => {
        failing = true;
      });
      client.stop = serveConnection(connection, socket, options, { signedIn, excused, working });
    }).injectSocket(socket);
  }

  async function serve(socket: Socket): Promise<void> {
    if (socket.destroyed) return;
    const address = peerOf(socket);
    const network = networkOf(address);
    const text = whyNot(network, isTrusted(address), await failures.wait(network));
    if (text) turnAway(socket, network, () => socket.end(refusal(text)).resume());
    else admit(socket, network);
  }

  async function arrive(socket: Socket): Promise<void> {
    socket.on('error', (error) => log.debug({ reason: error.message }, 'an SSH socket failed'));
    const passed = cluster && (await handOn(cluster, socket));
    if (!passed) return serve(socket);
    passing.add(passed);
    working(new Promise((resolve) => passed.once('close', resolve)).then(() => passing.delete(passed)));
  }

  const listener = createServer({ noDelay: true }, behind(options.balancers, arrive));

  return {
    listener,
    fromPeer: (socket) => afterProxyHeader(socket, serve),
    async close() {
      listener.close();
      for (const client of clients) client.stop?.();
      await Promise.race([Promise.all(work), sleep(STOP_GRACE_MS, undefined, { ref: false })]);
      if (clients.size > 0) await sleep(LAST_WORDS_MS);
      for (const socket of [...passing, ...[...clients].map((client) => client.socket)]) socket.destroy();
      await Promise.all(work);
    },
  };
}
