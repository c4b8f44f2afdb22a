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

/** Nothing with SHA-1 or CBC. ChaCha20 is left out because clients prefer it, and AES-GCM is several times faster here. */
export const ALGORITHMS: ServerConfig['algorithms'] = {
  cipher: ['aes128-gcm@openssh.com', 'aes256-gcm@openssh.com', 'aes128-ctr', 'aes256-ctr'],
  hmac: ['hmac-sha2-256-etm@openssh.com', 'hmac-sha2-512-etm@openssh.com', 'hmac-sha2-256', 'hmac-sha2-512'],
  compress: ['none'],
};

export interface SshDoor {
  listener: Server;
  /** Serves a connection that another server has passed on. */
  fromPeer(socket: Socket): void;
  /** Lets running pushes and commands finish, within a few seconds, and then drops every client. */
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

  /** Counts the refusal, and returns its text. `wait` is the seconds for which the address is shut out. */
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
    // A connection fails once or not at all, however many keys it offers. One that offers none may be a health check.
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
    // An ssh2 server of its own ties the connection to this socket, which ssh2 otherwise keeps to itself.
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
