import type { Socket } from 'node:net';
import { createPlaces } from './places.js';

const MOST = 64;
const MOST_OF_ONE_ADDRESS = 4;
const PARTING_MS = 3000;

/**
 * Closes a connection that is over a limit. `explain` is called to tell the client why, if there is capacity for that.
 */
export type TurnAway = (socket: Socket, network: string, explain: () => void) => void;

/**
 * Creates a connection rejecter. An explanation costs a descriptor and some work, so only a few are sent at a time, and
 * other connections are closed immediately.
 */
export function createTurnAway(): TurnAway {
  const byAddress = createPlaces();
  let all = 0;
  return (socket, network, explain) => {
    if (all >= MOST || byAddress.heldBy(network) >= MOST_OF_ONE_ADDRESS) return void socket.destroy();
    all++;
    const leave = byAddress.take(network);
    const timer = setTimeout(() => socket.destroy(), PARTING_MS).unref();
    socket.once('close', () => {
      all--;
      leave();
      clearTimeout(timer);
    });
    explain();
  };
}
