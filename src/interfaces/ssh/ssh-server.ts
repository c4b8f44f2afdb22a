import { createServer, type Server, type Socket } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import ssh2, { type ServerConfig } from 'ssh2';
import { clientNetworkOf, createNetworkMatcher, type Network, remoteAddressOf } from '../../lib/net/ip-addresses.js';
import { afterProxyHeader, withProxyProtocol } from '../../lib/net/proxy-protocol.js';
import { formatCount } from '../../lib/text/units.js';
import { createConnectionRejecter } from '../../lib/throttling/connection-rejecter.js';
import { createKeyedCounter } from '../../lib/throttling/keyed-counter.js';
import { createRateLimiter } from '../../lib/throttling/rate-limiter.js';
import type { Cluster } from '../../storage/peers/cluster.js';
import { type ConnectionOptions, serveConnection } from './connection.js';
import { buildDisconnectReply } from './disconnect-packet.js';
import type { HostKey } from './host-key.js';
import { forwardSshToLeader } from './peer-routing.js';

const MISSED_KEEPALIVES = 8;
const FAILURE_WINDOW_SECONDS = 600;
const STOP_GRACE_MS = 10_000;
const FINAL_FLUSH_MS = 200;

/**
 * The algorithms offered, none of which use SHA-1 or CBC. ChaCha20 is left out because clients would choose it over
 * AES-GCM, which is several times faster on this server.
 */
export const SSH_ALGORITHMS: ServerConfig['algorithms'] = {
  cipher: ['aes128-gcm@openssh.com', 'aes256-gcm@openssh.com', 'aes128-ctr', 'aes256-ctr'],
  hmac: ['hmac-sha2-256-etm@openssh.com', 'hmac-sha2-512-etm@openssh.com', 'hmac-sha2-256', 'hmac-sha2-512'],
  compress: ['none'],
};

/** Accepts SSH connections, and limits their number and their failed sign-ins. */
export interface SshServer {
  listener: Server;
  /** Serves a connection that another server has forwarded. */
  serveFromPeer(socket: Socket): void;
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

export function createSshServer(options: Options): SshServer {
  const { hostKey, cluster, limits, meters, log } = options;
  const isTrusted = createNetworkMatcher(options.trustedProxies);
  const clients = new Set<Client>();
  const forwardedSockets = new Set<Socket>();
  const pendingSignIns = createKeyedCounter();
  const failures = createRateLimiter(limits.sshFailures, FAILURE_WINDOW_SECONDS);
  const rejectConnection = createConnectionRejecter();
  const activeWork = new Set<Promise<unknown>>();
  const config: ServerConfig = {
    hostKeys: [hostKey.privateKey],
    ident: 'Berth',
    algorithms: SSH_ALGORITHMS,
    keepaliveInterval: limits.sshKeepalive * 1000,
    keepaliveCountMax: MISSED_KEEPALIVES,
  };

  function trackWork(done: Promise<unknown>): void {
    activeWork.add(done);
    void done.finally(() => activeWork.delete(done));
  }

  /**
   * Returns the reason to refuse a connection, or undefined to accept it. A refusal is counted in the metrics.
   * `blockedSeconds` is how much longer the client's network is blocked for failed sign-ins.
   */
  function refusalReason(network: string, trusted: boolean, blockedSeconds: number): string | undefined {
    if (!trusted && blockedSeconds > 0) {
      meters.refusals.sshFailures++;
      return `Too many failed sign-ins from your address. Try again in ${formatCount(Math.ceil(blockedSeconds / 60), 'minute')}.`;
    }
    if (!trusted && pendingSignIns.count(network) >= limits.sshLogins) {
      meters.refusals.sshLogins++;
      return 'Too many connections from your address are signing in. Try again shortly.';
    }
    if (clients.size < limits.sshConnections) return undefined;
    meters.refusals.sshConnections++;
    return 'Too many connections. Try again shortly.';
  }

  function admit(socket: Socket, network: string): void {
    const client: Client = { socket };
    const releasePending = pendingSignIns.acquire(network);
    const deadline = setTimeout(() => {
      meters.refusals.sshLoginTime++;
      socket.destroy();
    }, limits.sshLoginTime * 1000);
    // A connection counts as at most one failed sign-in, however many keys it offers. A connection that never tries to
    // authenticate does not count, because it may be a health check.
    let countsAsFailure = false;
    function clearFailure(): void {
      countsAsFailure = false;
    }
    function onSignedIn(): void {
      clearFailure();
      clearTimeout(deadline);
      releasePending();
    }
    meters.connections.ssh = clients.add(client).size;
    socket.once('close', () => {
      if (countsAsFailure) void failures.consume(network);
      clearTimeout(deadline);
      releasePending();
      clients.delete(client);
      meters.connections.ssh = clients.size;
    });
    // Each socket gets its own ssh2 server, because ssh2 does not otherwise expose which socket a connection belongs
    // to.
    new ssh2.Server(config, (connection) => {
      connection.once('authentication', () => {
        countsAsFailure = true;
      });
      client.stop = serveConnection(connection, socket, options, {
        onSignedIn,
        onServerError: clearFailure,
        trackWork,
      });
    }).injectSocket(socket);
  }

  async function serve(socket: Socket): Promise<void> {
    if (socket.destroyed) return;
    const address = remoteAddressOf(socket);
    const network = clientNetworkOf(address);
    const reason = refusalReason(network, isTrusted(address), await failures.retryAfter(network));
    if (reason) rejectConnection(socket, network, () => socket.end(buildDisconnectReply(reason)).resume());
    else admit(socket, network);
  }

  async function onConnection(socket: Socket): Promise<void> {
    socket.on('error', (error) => log.debug({ reason: error.message }, 'an SSH socket failed'));
    const leaderSocket = cluster && (await forwardSshToLeader(cluster, socket));
    if (!leaderSocket) return serve(socket);
    forwardedSockets.add(leaderSocket);
    trackWork(
      new Promise((resolve) => leaderSocket.once('close', resolve)).then(() => forwardedSockets.delete(leaderSocket)),
    );
  }

  const listener = createServer({ noDelay: true }, withProxyProtocol(options.balancers, onConnection));

  return {
    listener,
    serveFromPeer: (socket) => afterProxyHeader(socket, serve),
    async close() {
      listener.close();
      for (const client of clients) client.stop?.();
      await Promise.race([Promise.all(activeWork), sleep(STOP_GRACE_MS, undefined, { ref: false })]);
      if (clients.size > 0) await sleep(FINAL_FLUSH_MS);
      for (const socket of [...forwardedSockets, ...[...clients].map((client) => client.socket)]) socket.destroy();
      await Promise.all(activeWork);
    },
  };
}
