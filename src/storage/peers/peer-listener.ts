/** Connections between servers. They use TLS with a pre-shared key from the vault, so no certificate is involved. */
import { once } from 'node:events';
import type { Socket } from 'node:net';
import { connect, createServer, type TLSSocket } from 'node:tls';
import type { Logger } from 'pino';
import { splitAddress } from '../../config/peer-config.js';
import { timeoutSignal } from '../../lib/async/abort-signals.js';
import { listen } from '../../lib/net/listen.js';

const CONNECT_MS = 2000;
const KEEPALIVE_MS = 10_000;
const MAX_CONNECTIONS = 10_000;
/**
 * A TLS 1.3 pre-shared key defaults to SHA-256, so the cipher must match. Each connection still gets its own session
 * keys.
 */
const TLS = { minVersion: 'TLSv1.3', ciphers: 'TLS_AES_128_GCM_SHA256' } as const;

export type PeerProtocol = 'ssh' | 'http';

type ConnectionHandlers = Record<PeerProtocol, (socket: Socket) => void>;

/** Accepts connections from the other servers, and opens connections to them. */
export interface PeerListener {
  /** Sets the handler for each protocol. Until this is called, every incoming connection is closed. */
  serve(handlers: ConnectionHandlers): void;
  dial(address: string, protocol: PeerProtocol): Promise<Socket>;
  close(): void;
}

export async function openPeerListener(options: {
  address: string;
  key: Buffer;
  onUnreachable(address: string): void;
  log: Logger;
}): Promise<PeerListener> {
  const { key, log } = options;
  const sockets = new Set<TLSSocket>();
  const server = createServer({
    ...TLS,
    ALPNProtocols: ['ssh', 'http'],
    handshakeTimeout: CONNECT_MS,
    noDelay: true,
    pskCallback: () => key,
  });
  server.maxConnections = MAX_CONNECTIONS;
  server.on('tlsClientError', (_, socket) => socket.destroy());

  function track(socket: TLSSocket): TLSSocket {
    sockets.add(socket.once('close', () => sockets.delete(socket)));
    return socket
      .setNoDelay()
      .setKeepAlive(true, KEEPALIVE_MS)
      .on('error', (error) => log.debug({ reason: error.message }, 'a connection with another server failed'));
  }

  let handlers: ConnectionHandlers | undefined;
  server.on('secureConnection', (socket) => {
    if (handlers) handlers[socket.alpnProtocol === 'ssh' ? 'ssh' : 'http'](track(socket));
    else socket.destroy();
  });
  const variables = { host: 'BERTH_PEER_ADDRESS', port: 'BERTH_PEER_ADDRESS' };
  await listen(server, { ...splitAddress(options.address), variables });
  server.on('error', (error) => log.error({ err: error }, 'could not accept a connection'));

  return {
    serve(newHandlers) {
      handlers = newHandlers;
    },
    async dial(address, protocol) {
      const socket = track(
        connect({
          ...TLS,
          ...splitAddress(address),
          ALPNProtocols: [protocol],
          pskCallback: () => ({ psk: key, identity: 'berth' }),
          // Trust no CA and reject any certificate, so that only the pre-shared key can authenticate a peer.
          ca: [],
          checkServerIdentity: (_, { raw }) => (raw ? new Error('it offered a certificate') : undefined),
        }),
      );
      try {
        await once(socket, 'secureConnect', { signal: timeoutSignal(CONNECT_MS) });
        return socket;
      } catch (error) {
        socket.destroy();
        options.onUnreachable(address);
        throw error;
      }
    },
    close() {
      server.close();
      for (const socket of sockets) socket.destroy();
    },
  };
}
