/* The socket in the data folder through which workers pass requests to the server. */
import { once } from 'node:events';
import { rm } from 'node:fs/promises';
import type { Limits } from '../../config/limits.js';
import { openSocketPath } from '../../storage/data-folder/data-folder.js';
import { createInternalListener } from '../listeners/internal-listener.js';
import { createInternalProxy } from '../listeners/internal-proxy.js';
import { createUpstream } from '../proxy/connection-pool.js';
import type { HttpHandler } from '../request-router.js';
import type { WorkerSettings } from './messages.js';

const SOCKET_NAME = 'edge.sock';

/** Listens on the socket, in the server's process. */
export async function openWorkerSocket(options: {
  data: string;
  limits: Limits;
  handler: HttpHandler;
}): Promise<{ close(): Promise<void> }> {
  const server = createInternalListener(options);
  const socket = await openSocketPath(options.data, SOCKET_NAME);
  await rm(socket.path, { force: true });
  await once(server.listen(socket.path), 'listening');
  return {
    async close() {
      server.close().closeAllConnections();
      await socket.close();
    },
  };
}

/** Creates the handler with which a worker forwards requests to the server. */
export async function createServerForwarder(settings: WorkerSettings): Promise<HttpHandler> {
  return createInternalProxy(
    createUpstream({ socketPath: (await openSocketPath(settings.data, SOCKET_NAME)).path }),
    settings,
  );
}
