/* The socket in the data folder through which workers pass requests to the server. */
import { once } from 'node:events';
import { rm } from 'node:fs/promises';
import { openSocketPath } from '../../lib/data-folder.js';
import type { Limits } from '../../lib/limits.js';
import { createInternalListener } from '../back-door.js';
import type { HttpHandler } from '../handler.js';
import { createInternalProxy } from '../pass-on.js';
import { createUpstream } from '../upstreams.js';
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
