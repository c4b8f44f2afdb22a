import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Http2ServerRequest, ServerHttp2Stream } from 'node:http2';

/* What is true of a request and its response, whichever protocol they came by. */

/** Whether it asks to change protocol. Node's types leave this field out. */
export const isUpgrade = (request: IncomingMessage): boolean => (request as { upgrade?: boolean }).upgrade === true;

/** Undefined unless it came over HTTP/2. */
export const streamOf = (request: IncomingMessage): ServerHttp2Stream | undefined =>
  (request as unknown as Partial<Http2ServerRequest>).stream;

/** Calls `end`, perhaps twice, when an exchange is over. */
export function onceOver(request: IncomingMessage, response: ServerResponse, end: () => void): void {
  // An upgrade takes the socket from its response, and a pipelined response has none yet.
  if (!isUpgrade(request) && response.socket) return void response.on('close', end);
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
