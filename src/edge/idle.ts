import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Http2ServerRequest } from 'node:http2';
import type { Limits } from '../lib/limits.js';

/** A socket, or for HTTP/2 a session. */
interface Connection {
  setTimeout(ms: number): unknown;
  destroy(): unknown;
}

const waiting = new WeakMap<object, { answers: number; extended: boolean }>();

/** Marks a request's connection as waiting on a machine, which may be quiet for long. Call the result when it no longer is. */
export function awaitingMachine(request: IncomingMessage): () => void {
  const connection = (request as unknown as Http2ServerRequest).stream?.session ?? request.socket;
  const state = waiting.get(connection) ?? { answers: 0, extended: false };
  waiting.set(connection, state);
  state.answers++;
  return () => void state.answers--;
}

/** Closes a connection that has been silent for the idle limit, unless it is waiting on a machine and has time left. */
export function onIdle(connection: Connection, { httpIdle, proxyIdle }: Limits): void {
  const state = waiting.get(connection);
  if (!state?.answers || state.extended || proxyIdle <= httpIdle) return void connection.destroy();
  state.extended = true;
  connection.setTimeout(proxyIdle * 1000);
}

/** Calls `end`, perhaps twice, when an exchange is over. */
export function onceOver(request: IncomingMessage, response: ServerResponse, end: () => void): void {
  // An upgrade takes the socket from its response, and a pipelined response has none yet.
  if (!(request as { upgrade?: boolean }).upgrade && response.socket) return void response.on('close', end);
  const { socket } = request;
  socket.once('close', end);
  response.on('close', () => {
    socket.off('close', end);
    end();
  });
}

/** Aborts when the client has gone, which it may have already. */
export function leaving(request: IncomingMessage, response: ServerResponse, reason?: Error): AbortSignal {
  const left = new AbortController();
  if (request.socket.destroyed) left.abort(reason);
  else response.once('close', () => left.abort(reason));
  return left.signal;
}
