import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Http2ServerRequest, ServerHttp2Stream } from 'node:http2';

/** Helpers for a request and its response that work for HTTP/1, HTTP/2 and upgrades alike. */

/** Returns whether the request asks for a protocol upgrade. Node's types omit this field. */
export const isUpgrade = (request: IncomingMessage): boolean => (request as { upgrade?: boolean }).upgrade === true;

/** Returns the request's HTTP/2 stream, or undefined for HTTP/1. */
export const http2StreamOf = (request: IncomingMessage): ServerHttp2Stream | undefined =>
  (request as unknown as Partial<Http2ServerRequest>).stream;

/** Calls `listener` when the response or its connection closes. It may be called twice. */
export function onExchangeEnd(request: IncomingMessage, response: ServerResponse, listener: () => void): void {
  // Usually the response's `close` event is enough. But an upgrade detaches the socket from its response, and a
  // pipelined response has no socket yet, so in those cases the socket is watched too.
  if (!isUpgrade(request) && response.socket) return void response.on('close', listener);
  const { socket } = request;
  socket.once('close', listener);
  response.on('close', () => {
    socket.off('close', listener);
    listener();
  });
}

/** Returns a signal that aborts when the client disconnects, or is already aborted if it has. */
export function disconnectSignal(request: IncomingMessage, response: ServerResponse, reason?: Error): AbortSignal {
  const controller = new AbortController();
  if (request.socket.destroyed) controller.abort(reason);
  else response.once('close', () => controller.abort(reason));
  return controller.signal;
}
