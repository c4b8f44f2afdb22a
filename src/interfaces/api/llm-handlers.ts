import { createServer, type IncomingMessage, type ServerResponse } from 'node:http';
import { LLM_PORT } from '../../config/guest-ports.js';
import { markAwaitingUpstream } from '../../edge/http/idle-timeout.js';
import type { Guest, Machine } from '../../machines/index.js';
import { limitTunnelConnections } from '../../machines/index.js';
import { buildPiSettings } from '../../services/llm/agent-settings.js';
import type { Llm } from '../../services/llm/llm.js';
import { usableModels } from '../../services/llm/model-list.js';

const MAX_CONNECTIONS = 256;
/** The path under which a machine fetches the settings files for the pi coding agent. */
const PI_FILES = '/agents/pi/';

const pathOf = ({ url = '' }: IncomingMessage): string => (url.split('?', 1)[0] ?? '').replace(/^\/llm(?=\/)/, '');

/** Serves the LLM proxy at /llm on the bare domain, to callers with a token. */
export function createLlmHandler({ proxy, payers }: Llm): (request: IncomingMessage, response: ServerResponse) => void {
  return (request, response) =>
    void proxy
      .serve(request, response, pathOf(request), () => payers.forToken(request.headers))
      .finally(markAwaitingUpstream(request));
}

/**
 * Returns a function that serves the LLM proxy on a machine's loopback interface, through an SSH tunnel. Each machine
 * has its own tunnel, so the server knows which one is calling and the machine needs no secret.
 */
export function createLlmTunnel(llm: Llm): (machine: Machine, guest: Guest) => Promise<void> {
  return async (machine, guest) => {
    async function serve(request: IncomingMessage, response: ServerResponse): Promise<void> {
      const path = pathOf(request);
      if (!path.startsWith(PI_FILES))
        return llm.proxy.serve(request, response, path, () => llm.payers.forMachine(machine));
      if (!response.socket) return void request.socket.destroy();
      const files = buildPiSettings(await usableModels(llm, machine.owner_id));
      const name = path.slice(PI_FILES.length);
      if (Object.hasOwn(files, name)) response.end(`${JSON.stringify(files[name], undefined, 2)}\n`);
      else response.writeHead(404).end();
    }
    const server = createServer((request, response) => serve(request, response).catch(() => response.destroy()));
    // There is no need to wait for the tunnel to open, because the guest's sshd handles this request before any command
    // that is sent later.
    guest
      .openTunnel(
        LLM_PORT,
        limitTunnelConnections(MAX_CONNECTIONS, (connection) => server.emit('connection', connection)),
      )
      .catch(() => {});
  };
}
