import type { Socket } from 'node:net';
import type { Dispatcher, Pool } from 'undici';
import { undici } from '../lib/on-demand.js';
import type { Guest } from '../machines/guest/guest.js';

const MAX_CONNECTIONS = 1024;
/** Nothing is looked up by it, and each request has its own Host. */
const ORIGIN = 'http://localhost';

/** The visitor's side has the time limits. */
const RELAYING = { headersTimeout: 0, bodyTimeout: 0, maxHeaderSize: 65_536 };

export class NotListening extends Error {}

/** HTTP connections to one port of a machine, or to a back door. */
export interface Upstream {
  pooled: Dispatcher;
  /** A dispatcher with a new connection of its own. Close it after use. */
  fresh(): Dispatcher;
}

/** A connection that a guest's sshd carries is a plain stream, without these. */
const SOCKET_STAND_INS = { setNoDelay() {}, setKeepAlive() {}, ref() {}, unref() {} };

/** `way` says how its connections are made. */
export function upstreamBy(way: Pick<Pool.Options, 'connect' | 'socketPath' | 'connections'>): Upstream {
  const { connections, ...options } = { ...RELAYING, ...way };
  return {
    pooled: new (undici().Pool)(ORIGIN, { ...options, connections }),
    fresh: () => new (undici().Client)(ORIGIN, options),
  };
}

function openUpstream(guest: Guest, port: number): Upstream {
  const upstream = upstreamBy({
    connections: MAX_CONNECTIONS,
    connect(_, done) {
      guest.dial(port).then(
        (stream) => done(null, ('ref' in stream ? stream : Object.assign(stream, SOCKET_STAND_INS)) as Socket),
        () => done(new NotListening(), null),
      );
    },
  });
  void guest.ended.then(() => upstream.pooled.destroy());
  return upstream;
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
