import { type IncomingMessage, type Server, ServerResponse } from 'node:http';
import type { Socket } from 'node:net';
import type { Handler } from './handler.js';

/** Java's client and `curl --http2` offer h2c with ordinary requests, bodies included. Declining is serving them as usual. */
function declineH2c(server: Server, request: IncomingMessage, socket: Socket): void {
  const { method, url, httpVersion, rawHeaders } = request;
  const kept = rawHeaders.flatMap((name, at) =>
    at % 2 === 0 && !/^(upgrade|connection|http2-settings)$/i.test(name) ? [`${name}: ${rawHeaders[at + 1]}\r\n`] : [],
  );
  socket.unshift(Buffer.from(`${method} ${url} HTTP/${httpVersion}\r\n${kept.join('')}\r\n`, 'latin1'));
  server.emit('connection', socket);
}

/**
 * Node hands over a bare socket for a request that asks to change protocol. This gives it a response, so that it takes
 * the same path as any other. A machine that agrees takes the socket back; any other answer ends the connection.
 */
export function upgradeHandler(
  handler: Handler,
  plain?: Server,
): (request: IncomingMessage, socket: Socket, head: Buffer) => void {
  return (request, socket, head) => {
    socket.on('error', () => socket.destroy());
    if (head.length > 0) socket.unshift(head);
    if (plain && request.headers.upgrade === 'h2c') return declineH2c(plain, request, socket);
    // An upgrade that is pipelined behind an unfinished answer has no socket to itself.
    if ((socket as { _httpMessage?: unknown })._httpMessage) return void socket.destroy();

    const response = new ServerResponse(request);
    const abandon = (): void => void (response.socket && socket.destroy());
    response.shouldKeepAlive = false;
    response.assignSocket(socket);
    response.on('finish', () => socket.destroySoon());
    socket
      .on('drain', () => response.socket && response.emit('drain'))
      .on('timeout', abandon)
      .on('end', abandon);
    handler(request, response);
  };
}
