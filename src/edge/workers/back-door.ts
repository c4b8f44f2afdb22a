import { once } from 'node:events';
import { rm } from 'node:fs/promises';
import { createServer, type IncomingMessage } from 'node:http';
import { socketIn } from '../../lib/data-folder.js';
import type { Limits } from '../../lib/limits.js';
import type { Handler } from '../handler.js';
import { upgradeHandler } from '../upgrades.js';
import { ARRIVAL, BACK_DOOR } from './messages.js';

/** The number of the worker that a request came through. */
export function workerOf(request: IncomingMessage): number | undefined {
  return (request.socket as { worker?: number }).worker;
}

/** Takes the requests that workers pass on. The workers have the limits on clients, so this has none. */
export async function openBackDoor(options: {
  data: string;
  limits: Limits;
  handler: Handler;
}): Promise<{ close(): Promise<void> }> {
  const { data, limits, handler } = options;

  /** A connection carries one request at a time, and for that time it stands for the visitor's. */
  const asArrived: Handler = (request, response) => {
    const [worker, scheme, address] = `${request.headers[ARRIVAL]}`.split(' ');
    delete request.headers[ARRIVAL];
    Object.defineProperty(request.socket, 'remoteAddress', { value: address, configurable: true });
    Object.assign(request.socket, { encrypted: scheme === 'https', worker: Number(worker) });
    handler(request, response);
  };

  const untimed = { requestTimeout: 0, headersTimeout: 0, keepAliveTimeout: 0 };
  const server = createServer(
    { ...untimed, maxHeaderSize: 2 * limits.httpHeaders, requireHostHeader: false },
    asArrived,
  );
  const socket = await socketIn(data, BACK_DOOR);
  await rm(socket.path, { force: true });
  await once(server.on('upgrade', upgradeHandler(asArrived)).listen(socket.path), 'listening');
  return {
    async close() {
      server.close().closeAllConnections();
      await socket.close();
    },
  };
}
