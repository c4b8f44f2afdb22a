import type { Duplex } from 'node:stream';
import type { GuestConnection } from './ssh-connection.js';

/**
 * Returns a handler for `openTunnel` that passes a guest's connections to `serve`, and rejects them while `max` are
 * open.
 */
export function limitTunnelConnections(
  max: number,
  serve: (connection: Duplex) => void,
): Parameters<GuestConnection['openTunnel']>[1] {
  let open = 0;
  return (accept, reject) => {
    if (open >= max) return reject();
    open++;
    serve(accept().once('close', () => open--));
  };
}
