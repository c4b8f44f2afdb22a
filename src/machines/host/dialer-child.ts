import { connect } from 'node:net';
import { errorCode } from '../../lib/errors.js';

/**
 * A helper process that runs in a machine's network namespace. It opens connections there and passes the sockets to the
 * server.
 */

export interface DialRequest {
  id: number;
  /** The addresses to try, in order, until one accepts the connection. */
  hosts: string[];
  port: number;
}

export interface DialReply {
  id: number;
  error?: string;
}

const CONNECT_TIMEOUT_MS = 10_000;

function dial({ id, hosts: [host, ...others], port }: DialRequest): void {
  // Pause the socket, so that any data that the peer sends first is left for the server to read.
  const socket = connect({ host, port, timeout: CONNECT_TIMEOUT_MS }).pause();
  socket.once('timeout', () => socket.destroy(new Error('timed out')));
  socket.once('connect', () => process.send?.({ id } satisfies DialReply, socket.setTimeout(0)));
  socket.once('error', (error) => {
    if (others.length > 0) dial({ id, hosts: others, port });
    else process.send?.({ id, error: errorCode(error) ?? error.message } satisfies DialReply);
  });
}

process.on('message', dial).on('disconnect', () => process.exit());
