import type { Socket } from 'node:net';
import type { Dispatcher, Pool } from 'undici';
import { undici } from '../../lib/async/lazy-imports.js';
import type { Guest } from '../../machines/index.js';

const MAX_CONNECTIONS = 1024;
/** A placeholder origin. It is never resolved, and each request carries its own Host header. */
const ORIGIN = 'http://localhost';

/** Upstream connections have no timeouts, because the visitor's connection enforces them. */
const CLIENT_OPTIONS = { headersTimeout: 0, bodyTimeout: 0, maxHeaderSize: 65_536 };

/** The error for a failure to connect to a guest's port. */
export class NotListeningError extends Error {}

/** HTTP connections to one port of a machine, or to an internal listener. */
export interface Upstream {
  pooled: Dispatcher;
  /** Creates a dispatcher with a new connection of its own. Close it after use. */
  fresh(): Dispatcher;
}

/**
 * No-op socket methods that undici calls. A connection tunnelled through a guest's sshd is a plain stream that lacks
 * them.
 */
const SOCKET_METHOD_STUBS = { setNoDelay() {}, setKeepAlive() {}, ref() {}, unref() {} };

/** Creates an upstream. `transport` says how to open its connections. */
export function createUpstream(transport: Pick<Pool.Options, 'connect' | 'socketPath' | 'connections'>): Upstream {
  const { connections, ...options } = { ...CLIENT_OPTIONS, ...transport };
  return {
    pooled: new (undici().Pool)(ORIGIN, { ...options, connections }),
    fresh: () => new (undici().Client)(ORIGIN, options),
  };
}

function openUpstream(guest: Guest, port: number): Upstream {
  const upstream = createUpstream({
    connections: MAX_CONNECTIONS,
    connect(_, done) {
      guest.dial(port).then(
        (stream) => done(null, ('ref' in stream ? stream : Object.assign(stream, SOCKET_METHOD_STUBS)) as Socket),
        () => done(new NotListeningError(), null),
      );
    },
  });
  void guest.ended.then(() => upstream.pooled.destroy());
  return upstream;
}

/**
 * Returns a function that gives the connection pool for a guest's port. Each guest has one pool, which is replaced if
 * the port changes.
 */
export function createGuestUpstreams(): (guest: Guest, port: number) => Upstream {
  const byGuest = new WeakMap<Guest, { port: number; upstream: Upstream }>();
  return (guest, port) => {
    const last = byGuest.get(guest);
    if (last?.port === port) return last.upstream;
    last?.upstream.pooled.close().catch(() => {});
    const upstream = openUpstream(guest, port);
    byGuest.set(guest, { port, upstream });
    return upstream;
  };
}
