import type { Duplex } from 'node:stream';
import type { Link } from './link.js';

/**
 * Returns a handler for `openTunnel` that passes a guest's connections to `serve`, and rejects them while `max` are
 * open.
 */
export function atMost(most: number, serve: (connection: Duplex) => void): Parameters<Link['offer']>[1] {
  let open = 0;
  return (accept, reject) => {
    if (open >= most) return reject();
    open++;
    serve(accept().once('close', () => open--));
  };
}
