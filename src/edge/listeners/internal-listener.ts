import { createServer, type IncomingMessage, type Server } from 'node:http';
import type { Limits } from '../../config/limits.js';
import type { HttpHandler } from '../request-router.js';
import { ARRIVAL_HEADER } from './internal-proxy.js';
import { upgradeHandler } from './upgrades.js';

/** Returns the number of the worker that forwarded a request, if one did. */
export function workerOf(request: IncomingMessage): number | undefined {
  return (request.socket as { worker?: number }).worker;
}

/**
 * Creates the server for requests that a worker or another server forwards. It sets no timeouts or connection limits,
 * because the forwarder enforces them.
 */
export function createInternalListener({ limits, handler }: { limits: Limits; handler: HttpHandler }): Server {
  /**
   * Overwrites the socket's address and scheme with the visitor's, so that handlers see the request as if it had
   * arrived directly. This is safe because a connection carries one request at a time.
   */
  const handleForwarded: HttpHandler = (request, response) => {
    const [scheme, address, worker] = `${request.headers[ARRIVAL_HEADER]}`.split(' ');
    delete request.headers[ARRIVAL_HEADER];
    Object.defineProperty(request.socket, 'remoteAddress', { value: address, configurable: true });
    Object.assign(request.socket, { encrypted: scheme === 'https', worker: worker ? Number(worker) : undefined });
    handler(request, response);
  };

  const noTimeouts = { requestTimeout: 0, headersTimeout: 0, keepAliveTimeout: 0 };
  return createServer(
    { ...noTimeouts, maxHeaderSize: 2 * limits.httpHeaders, requireHostHeader: false },
    handleForwarded,
  ).on('upgrade', upgradeHandler(handleForwarded));
}
