import type { IncomingMessage } from 'node:http';
import type { Limits } from '../../config/limits.js';
import { http2StreamOf } from './request-lifecycle.js';

/** A socket, or for HTTP/2 a session. */
interface Connection {
  setTimeout(ms: number): unknown;
  destroy(): unknown;
}

const waiting = new WeakMap<object, { pendingResponses: number; extended: boolean }>();

/**
 * Marks a request's connection as waiting for a proxied response, such as an app's, which may take longer than the idle
 * limit. Call the returned function when the wait ends.
 */
export function markAwaitingUpstream(request: IncomingMessage): () => void {
  const connection = http2StreamOf(request)?.session ?? request.socket;
  const state = waiting.get(connection) ?? { pendingResponses: 0, extended: false };
  waiting.set(connection, state);
  state.pendingResponses++;
  return () => void state.pendingResponses--;
}

/**
 * Closes a connection that has reached the idle limit. If the connection is waiting for a proxied response, its timeout
 * is instead extended to `proxyIdle`, but only once.
 */
export function handleIdleTimeout(connection: Connection, { httpIdle, proxyIdle }: Limits): void {
  const state = waiting.get(connection);
  if (!state?.pendingResponses || state.extended || proxyIdle <= httpIdle) return void connection.destroy();
  state.extended = true;
  connection.setTimeout(proxyIdle * 1000);
}
