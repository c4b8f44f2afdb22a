import type { Duplex } from 'node:stream';
import type { Link } from './link.js';

/** For `offer`: hands a guest's connections to `serve`, and turns them away while `most` are open. */
export function atMost(most: number, serve: (connection: Duplex) => void): Parameters<Link['offer']>[1] {
  let open = 0;
  return (accept, reject) => {
    if (open >= most) return reject();
    open++;
    serve(accept().once('close', () => open--));
  };
}
