import { connect } from 'node:net';
import { errorCode } from '../../lib/errors.js';

/* Runs inside a machine's network namespace, and hands the server sockets that are connected there. */

export interface DialRequest {
  id: number;
  /** Tried in order. */
  hosts: string[];
  port: number;
}

export interface DialReply {
  id: number;
  error?: string;
}

const CONNECT_TIMEOUT_MS = 10_000;

function dial({ id, hosts: [host, ...others], port }: DialRequest): void {
  // Paused, so that what the other side says first is left for the server to read.
  const socket = connect({ host, port, timeout: CONNECT_TIMEOUT_MS }).pause();
  socket.once('timeout', () => socket.destroy(new Error('timed out')));
  socket.once('connect', () => process.send?.({ id } satisfies DialReply, socket.setTimeout(0)));
  socket.once('error', (error) => {
    if (others.length > 0) dial({ id, hosts: others, port });
    else process.send?.({ id, error: errorCode(error) ?? error.message } satisfies DialReply);
  });
}

process.on('message', dial).on('disconnect', () => process.exit());
