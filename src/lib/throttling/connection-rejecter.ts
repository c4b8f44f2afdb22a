import type { Socket } from 'node:net';
import { createKeyedCounter } from './keyed-counter.js';

const MAX_EXPLAINING = 64;
const MAX_EXPLAINING_PER_ADDRESS = 4;
const CLOSE_TIMEOUT_MS = 3000;

/**
 * Closes a connection that is over a limit. Unless too many are already being rejected, it first calls `explain` to
 * tell the client why. `network` identifies the client, as returned by `clientNetworkOf`.
 */
export type ConnectionRejecter = (socket: Socket, network: string, explain: () => void) => void;

/**
 * Creates a connection rejecter. Sending an explanation keeps a socket open for a while, so only a few are sent at a
 * time. Further connections are closed without one.
 */
export function createConnectionRejecter(): ConnectionRejecter {
  const byAddress = createKeyedCounter();
  let explaining = 0;
  return (socket, network, explain) => {
    if (explaining >= MAX_EXPLAINING || byAddress.count(network) >= MAX_EXPLAINING_PER_ADDRESS)
      return void socket.destroy();
    explaining++;
    const release = byAddress.acquire(network);
    const timer = setTimeout(() => socket.destroy(), CLOSE_TIMEOUT_MS).unref();
    socket.once('close', () => {
      explaining--;
      release();
      clearTimeout(timer);
    });
    explain();
  };
}
