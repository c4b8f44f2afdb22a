import type { Socket } from 'node:net';
import type { Client, Dispatcher } from 'undici';
import { undici } from '../lib/on-demand.js';
import type { Guest } from '../machines/guest/guest.js';

const MAX_CONNECTIONS = 1024;

/** The visitor's side has the time limits. */
export const RELAYING = { headersTimeout: 0, bodyTimeout: 0, maxHeaderSize: 65_536 };

export class NotListening extends Error {}

/** HTTP connections to one port of a machine. */
export interface Upstream {
  pooled: Dispatcher;
  /** A dispatcher with a new connection of its own. Close it after use. */
  fresh(): Dispatcher;
}

/** A connection that a guest's sshd carries is a plain stream, without these. */
const SOCKET_STAND_INS = { setNoDelay() {}, setKeepAlive() {}, ref() {}, unref() {} };

function openUpstream(guest: Guest, port: number): Upstream {
  const origin = `http://localhost:${port}`;
  const options: Client.Options = {
    ...RELAYING,
    connect(_, done) {
      guest.dial(port).then(
        (stream) => done(null, ('ref' in stream ? stream : Object.assign(stream, SOCKET_STAND_INS)) as Socket),
        () => done(new NotListening(), null),
      );
    },
  };
  const pooled = new (undici().Pool)(origin, { ...options, connections: MAX_CONNECTIONS });
  void guest.ended.then(() => pooled.destroy());
  return { pooled, fresh: () => new (undici().Client)(origin, options) };
}

export function createUpstreams(): (guest: Guest, port: number) => Upstream {
  const known = new WeakMap<Guest, { port: number; upstream: Upstream }>();
  return (guest, port) => {
    const last = known.get(guest);
    if (last?.port === port) return last.upstream;
    last?.upstream.pooled.close().catch(() => {});
    const upstream = openUpstream(guest, port);
    known.set(guest, { port, upstream });
    return upstream;
  };
}
