import type { Server, Socket } from 'node:net';
import { Server as TlsServer } from 'node:tls';
import type { Limits } from '../../config/limits.js';
import type { Meters } from '../../core/quotas/meters.js';
import { clientNetworkOf, createNetworkMatcher, type Network, remoteAddressOf } from '../../lib/net/ip-addresses.js';
import { withProxyProtocol } from '../../lib/net/proxy-protocol.js';
import { formatCount } from '../../lib/text/units.js';
import { createConnectionRejecter } from '../../lib/throttling/connection-rejecter.js';
import { createKeyedCounter } from '../../lib/throttling/keyed-counter.js';
import { type Notice, sendNotice } from '../http/notice-page.js';
import type { HttpHandler } from '../request-router.js';

/** Tracks and limits open connections, across the HTTP and HTTPS listeners together. */
export interface ConnectionLimiter {
  /** The open TCP sockets. For HTTPS, these are the sockets underneath TLS. */
  sockets: ReadonlySet<Socket>;
  /**
   * Calls `createServer` to make a server whose `handler` sees only the connections that are within the limits. A
   * connection over a limit is passed to a separate server, also made by `createServer`, which sends an error page.
   */
  createLimitedServer<ServerType extends Server>(
    createServer: (handler: HttpHandler) => ServerType,
    handler: HttpHandler,
  ): ServerType;
}

export interface ConnectionLimiterOptions {
  trustedProxies: Network[];
  balancers: Network[];
  limits: Limits;
  meters: Meters;
}

type ConnectionLimit = 'httpConnections' | 'httpAddressConnections';

/** Identifies a connection by its endpoints, which are the same for a TCP socket and the TLS socket on top of it. */
const connectionKey = (socket: Socket): string => `${socket.remoteAddress} ${socket.remotePort} ${socket.localAddress}`;

function createRejectHandler(notice: Notice): HttpHandler {
  return (request, response) => {
    const headers = { 'retry-after': '5', ...(request.httpVersionMajor === 1 && { connection: 'close' }) };
    sendNotice(request, response, { ...notice, headers });
  };
}

export function createConnectionLimiter({
  trustedProxies,
  balancers,
  limits,
  meters,
}: ConnectionLimiterOptions): ConnectionLimiter {
  const isTrusted = createNetworkMatcher(trustedProxies);
  const sockets = new Set<Socket>();
  const [openCounts, handshakeCounts] = [createKeyedCounter(), createKeyedCounter()];
  const handshakes = new Map<string, () => void>();
  const reject = createConnectionRejecter();
  const notices: Record<ConnectionLimit, Notice> = {
    httpAddressConnections: {
      status: 429,
      title: 'Too many connections',
      text: `Your address has ${formatCount(limits.httpAddressConnections, 'connection')} open, which is the limit. Close some, and try again.`,
    },
    httpConnections: {
      status: 503,
      title: 'The server is full',
      text: 'It has as many connections open as it can take. Try again shortly.',
    },
  };

  function limitReached(
    address: string,
    network: string,
    secure: boolean,
  ): ConnectionLimit | 'tlsHandshakes' | undefined {
    if (!isTrusted(address)) {
      if (secure && handshakeCounts.count(network) >= limits.tlsHandshakes) return 'tlsHandshakes';
      if (openCounts.count(network) >= limits.httpAddressConnections) return 'httpAddressConnections';
    }
    return sockets.size >= limits.httpConnections ? 'httpConnections' : undefined;
  }

  function admit(socket: Socket, network: string): void {
    const release = openCounts.acquire(network);
    meters.connections.http = sockets.add(socket).size;
    socket.once('close', () => {
      release();
      sockets.delete(socket);
      meters.connections.http = sockets.size;
    });
  }

  function awaitHandshake(socket: Socket, network: string): void {
    const [key, release] = [connectionKey(socket), handshakeCounts.acquire(network)];
    function onHandshakeEnd(): void {
      release();
      if (handshakes.get(key) === onHandshakeEnd) handshakes.delete(key);
    }
    handshakes.set(key, onHandshakeEnd);
    socket.once('close', onHandshakeEnd);
  }

  function createLimitedServer<ServerType extends Server>(
    createServer: (handler: HttpHandler) => ServerType,
    handler: HttpHandler,
  ): ServerType {
    const server = createServer(handler);
    const secure = server instanceof TlsServer;
    const rejectServers: Partial<Record<ConnectionLimit, Server>> = {};
    // Node's own listener starts serving a connection immediately, so detach it and call it only for admitted
    // connections.
    const nodeListeners = server.listeners('connection');
    function start(socket: Socket): void {
      for (const listener of nodeListeners) listener.call(server, socket);
    }
    const onNewConnection = withProxyProtocol(balancers, (socket) => {
      const address = remoteAddressOf(socket);
      const network = clientNetworkOf(address);
      const limit = limitReached(address, network, secure);
      if (limit) return refuse(socket, network, limit);
      admit(socket, network);
      if (secure) awaitHandshake(socket, network);
      start(socket);
    });
    // After an h2c upgrade is declined, `declineH2c` emits the same socket as a `connection` again. Do not count it
    // twice.
    server
      .removeAllListeners('connection')
      .on('connection', (socket: Socket) => (sockets.has(socket) ? start : onNewConnection)(socket));
    server.on('secureConnection', (socket: Socket) => handshakes.get(connectionKey(socket))?.());

    function refuse(socket: Socket, network: string, limit: ConnectionLimit | 'tlsHandshakes'): void {
      meters.refusals[limit]++;
      // Close without an error page, since sending one would need yet another handshake.
      if (limit === 'tlsHandshakes') return void socket.destroy();
      rejectServers[limit] ??= createServer(createRejectHandler(notices[limit]));
      reject(socket, network, () => rejectServers[limit]?.emit('connection', socket));
    }
    return server;
  }

  return { sockets, createLimitedServer };
}
