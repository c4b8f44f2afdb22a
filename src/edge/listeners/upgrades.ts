import { type IncomingMessage, type Server, ServerResponse } from 'node:http';
import type { Socket } from 'node:net';
import type { HttpHandler } from '../request-router.js';

/**
 * Declines an upgrade to h2c (HTTP/2 without TLS), by feeding the request to the server again without its upgrade
 * headers. Java's client and `curl --http2` offer h2c on ordinary requests, including those with a body, and these must
 * still be served.
 */
function declineH2c(server: Server, request: IncomingMessage, socket: Socket): void {
  const { method, url, httpVersion, rawHeaders } = request;
  const headerLines = rawHeaders.flatMap((name, index) =>
    index % 2 === 0 && !/^(upgrade|connection|http2-settings)$/i.test(name)
      ? [`${name}: ${rawHeaders[index + 1]}\r\n`]
      : [],
  );
  socket.unshift(Buffer.from(`${method} ${url} HTTP/${httpVersion}\r\n${headerLines.join('')}\r\n`, 'latin1'));
  server.emit('connection', socket);
}

/**
 * Creates a listener for a server's `upgrade` event. Node passes only a raw socket, so the listener attaches a response
 * object to it, and `handler` can treat the request like any other. If the upstream accepts the upgrade, the proxy
 * detaches the socket again. Any other response closes the connection.
 */
export function upgradeHandler(
  handler: HttpHandler,
  cleartextServer?: Server,
): (request: IncomingMessage, socket: Socket, head: Buffer) => void {
  return (request, socket, head) => {
    socket.on('error', () => socket.destroy());
    if (head.length > 0) socket.unshift(head);
    if (cleartextServer && request.headers.upgrade === 'h2c') return declineH2c(cleartextServer, request, socket);
    // Refuse an upgrade that is pipelined behind an unfinished response, since that response is still using the socket.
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
