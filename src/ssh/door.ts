import { createServer, type Server, type Socket } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import ssh2, { type ServerConfig } from 'ssh2';
import { peerOf } from '../lib/networks.js';
import { type ConnectionOptions, serveConnection } from './connection.js';
import type { HostKey } from './host-key.js';

const MISSED_KEEPALIVES = 8;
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
  /** Lets running pushes and commands finish, within a few seconds, and then drops every client. */
  close(): Promise<void>;
}

interface Client {
  socket: Socket;
  signedIn(): void;
  stop?: () => void;
}

export function createSshDoor(options: ConnectionOptions & { hostKey: HostKey }): SshDoor {
  const { hostKey, limits, log } = options;
  const clients = new Set<Client>();
  const signingIn = new Map<string, number>();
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

  /** Counts a socket against its address, and gives it a deadline, until the returned function is called. */
  function awaitSignIn(socket: Socket, address: string): () => void {
    signingIn.set(address, (signingIn.get(address) ?? 0) + 1);
    let deadline: NodeJS.Timeout | undefined = setTimeout(() => socket.destroy(), limits.sshLoginTime * 1000);
    return () => {
      if (!deadline) return;
      clearTimeout(deadline);
      deadline = undefined;
      const left = (signingIn.get(address) ?? 1) - 1;
      if (left > 0) signingIn.set(address, left);
      else signingIn.delete(address);
    };
  }

  const listener = createServer({ noDelay: true }, (socket) => {
    socket.on('error', (error) => log.debug({ reason: error.message }, 'an SSH socket failed'));
    const address = peerOf(socket);
    if (clients.size >= limits.sshConnections || (signingIn.get(address) ?? 0) >= limits.sshLogins) {
      return void socket.end('Too many connections. Try again shortly.\r\n', () => socket.destroy());
    }
    const client: Client = { socket, signedIn: awaitSignIn(socket, address) };
    clients.add(client);
    socket.once('close', () => {
      client.signedIn();
      clients.delete(client);
    });
    // An ssh2 server of its own ties the connection to this socket, which ssh2 otherwise keeps to itself.
    new ssh2.Server(config, (connection) => {
      client.stop = serveConnection(connection, socket, options, { signedIn: client.signedIn, working });
    }).injectSocket(socket);
  });

  return {
    listener,
    async close() {
      listener.close();
      for (const client of clients) client.stop?.();
      await Promise.race([Promise.all(work), sleep(STOP_GRACE_MS, undefined, { ref: false })]);
      if (clients.size > 0) await sleep(LAST_WORDS_MS);
      for (const client of clients) client.socket.destroy();
      await Promise.all(work);
    },
  };
}
