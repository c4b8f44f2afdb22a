/* The socket in the data folder through which workers pass requests to the server. */
import { once } from 'node:events';
import { rm } from 'node:fs/promises';
import { socketIn } from '../../lib/data-folder.js';
import type { Limits } from '../../lib/limits.js';
import { createBackDoor } from '../back-door.js';
import type { Handler } from '../handler.js';
import { passingTo } from '../pass-on.js';
import { upstreamBy } from '../upstreams.js';
import type { WorkerSettings } from './messages.js';

const NAME = 'edge.sock';

/** Listens on the socket, in the server's process. */
export async function openWorkersDoor(options: {
  data: string;
  limits: Limits;
  handler: Handler;
}): Promise<{ close(): Promise<void> }> {
  const server = createBackDoor(options);
  const socket = await socketIn(options.data, NAME);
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
export async function openPassOn(settings: WorkerSettings): Promise<Handler> {
  return passingTo(upstreamBy({ socketPath: (await socketIn(settings.data, NAME)).path }), settings);
}
