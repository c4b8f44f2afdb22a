import type { Server, Socket } from 'node:net';
import { Server as TlsServer } from 'node:tls';
import type { Limits } from '../lib/limits.js';
import type { Meters } from '../lib/meters.js';
import { type Network, networkOf, peerOf, within } from '../lib/networks.js';
import { createPlaces } from '../lib/places.js';
import { behind } from '../lib/proxy-protocol.js';
import { createTurnAway } from '../lib/turn-away.js';
import { count } from '../lib/units.js';
import type { Handler } from './handler.js';
import { type Notice, sendNotice } from './notice.js';

/** Tracks and limits open connections, across the HTTP and HTTPS listeners together. */
export interface Crowd {
  /** The open TCP sockets. For HTTPS, these are the sockets underneath TLS. */
  sockets: ReadonlySet<Socket>;
  /**
   * Creates a server that serves only the connections within the limits. The rest go to extra servers from the same
   * factory, which send an error page.
   */
  guarded<Made extends Server>(make: (handler: Handler) => Made, handler: Handler): Made;
}

export interface CrowdOptions {
  trustedProxies: Network[];
  balancers: Network[];
  limits: Limits;
  meters: Meters;
}

type Refusal = 'httpConnections' | 'httpAddressConnections';

/** Identifies a connection by its endpoints, which are the same for a TCP socket and the TLS socket on top of it. */
const endsOf = (socket: Socket): string => `${socket.remoteAddress} ${socket.remotePort} ${socket.localAddress}`;

function refusing(notice: Notice): Handler {
  return (request, response) => {
    const headers = { 'retry-after': '5', ...(request.httpVersionMajor === 1 && { connection: 'close' }) };
    sendNotice(request, response, { ...notice, headers });
  };
}

export function createCrowd({ trustedProxies, balancers, limits, meters }: CrowdOptions): Crowd {
  const isTrusted = within(trustedProxies);
  const sockets = new Set<Socket>();
  const [open, shaking] = [createPlaces(), createPlaces()];
  const handshakes = new Map<string, () => void>();
  const turnAway = createTurnAway();
  const notices: Record<Refusal, Notice> = {
    httpAddressConnections: {
      status: 429,
      title: 'Too many connections',
      text: `Your address has ${count(limits.httpAddressConnections, 'connection')} open, which is the limit. Close some, and try again.`,
    },
    httpConnections: {
      status: 503,
      title: 'The server is full',
      text: 'It has as many connections open as it can take. Try again shortly.',
    },
  };

  function limitReached(address: string, network: string, secure: boolean): Refusal | 'tlsHandshakes' | undefined {
    if (!isTrusted(address)) {
      if (secure && shaking.heldBy(network) >= limits.tlsHandshakes) return 'tlsHandshakes';
      if (open.heldBy(network) >= limits.httpAddressConnections) return 'httpAddressConnections';
    }
    return sockets.size >= limits.httpConnections ? 'httpConnections' : undefined;
  }

  function admit(socket: Socket, network: string): void {
    const leave = open.take(network);
    meters.connections.http = sockets.add(socket).size;
    socket.once('close', () => {
      leave();
      sockets.delete(socket);
      meters.connections.http = sockets.size;
    });
  }

  function awaitHandshake(socket: Socket, network: string): void {
    const [ends, leave] = [endsOf(socket), shaking.take(network)];
    function over(): void {
      leave();
      if (handshakes.get(ends) === over) handshakes.delete(ends);
    }
    handshakes.set(ends, over);
    socket.once('close', over);
  }

  function guarded<Made extends Server>(make: (handler: Handler) => Made, handler: Handler): Made {
    const server = make(handler);
    const secure = server instanceof TlsServer;
    const refusers: Partial<Record<Refusal, Server>> = {};
    // Node's own listener starts serving a connection immediately, so detach it and call it only for admitted
    // connections.
    const serve = server.listeners('connection');
    function start(socket: Socket): void {
      for (const listener of serve) listener.call(server, socket);
    }
    const arrive = behind(balancers, (socket) => {
      const address = peerOf(socket);
      const network = networkOf(address);
      const limit = limitReached(address, network, secure);
      if (limit) return refuse(socket, network, limit);
      admit(socket, network);
      if (secure) awaitHandshake(socket, network);
      start(socket);
    });
    // A request that offered an h2c upgrade emits its socket a second time. Do not count it twice.
    server
      .removeAllListeners('connection')
      .on('connection', (socket: Socket) => (sockets.has(socket) ? start : arrive)(socket));
    server.on('secureConnection', (socket: Socket) => handshakes.get(endsOf(socket))?.());

    function refuse(socket: Socket, network: string, limit: Refusal | 'tlsHandshakes'): void {
      meters.refusals[limit]++;
      // Close without an error page, since sending one would need yet another handshake.
      if (limit === 'tlsHandshakes') return void socket.destroy();
      refusers[limit] ??= make(refusing(notices[limit]));
      turnAway(socket, network, () => refusers[limit]?.emit('connection', socket));
    }
    return server;
  }

  return { sockets, guarded };
}
