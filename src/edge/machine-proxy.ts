import type { IncomingMessage, ServerResponse } from 'node:http';
import { bearerToken, type Tokens } from '../accounts/tokens.js';
import type { Addresses } from '../lib/addresses.js';
import type { Limits } from '../lib/limits.js';
import type { Machines } from '../machines/machines.js';
import type { Forwarding } from './forwarded.js';
import { type Notice, sendNotice } from './notice.js';
import { relay } from './relay.js';
import type { MachineRoute } from './routes.js';
import { createUpstreams, NotListening } from './upstreams.js';

export interface MachineProxy {
  /** Whether a request may reach a private machine. */
  admits(route: MachineRoute, request: IncomingMessage): Promise<boolean>;
  /** Passes on a request that may. */
  serve(route: MachineRoute, request: IncomingMessage, response: ServerResponse): void;
}

interface Options {
  machines: Machines;
  tokens: Tokens;
  forwarding: Forwarding;
  addresses: Addresses;
  limits: Limits;
}

export function createMachineProxy({ machines, tokens, forwarding, addresses, limits }: Options): MachineProxy {
  const upstreamOf = createUpstreams();

  function notRunning({ name }: MachineRoute, starting: boolean): Notice {
    if (starting)
      return {
        status: 503,
        title: `${name} is starting`,
        text: 'Try again in a moment.',
        headers: { 'retry-after': '2' },
      };
    return {
      status: 503,
      title: `${name} is stopped`,
      text: 'If it is yours, start it:',
      command: `${addresses.ssh()}start ${name}`,
    };
  }

  function noAnswer({ name, port }: MachineRoute, error: Error): Notice {
    if (!(error instanceof NotListening)) {
      return {
        status: 502,
        title: `${name} gave no answer`,
        text: `What listens on its port ${port} hung up, or does not speak HTTP.`,
      };
    }
    return {
      status: 502,
      title: `Nothing is listening on port ${port} of ${name}`,
      text: `If it is yours, start a server on that port, such as 'python3 -m http.server ${port}'. To use another port:`,
      command: `${addresses.ssh()}share port ${name} PORT`,
    };
  }

  return {
    async admits({ ownerId }, request) {
      const token = bearerToken(request.headers.authorization);
      const bearer = token === undefined ? undefined : await tokens.check(token);
      return bearer?.accountId === ownerId && bearer.scopes.includes('machines');
    },
    serve(route, request, response) {
      const presence = machines.fleet.presence(route.machineId);
      if (!presence?.guest) return sendNotice(request, response, notRunning(route, presence?.state === 'starting'));
      if (!request.url?.startsWith('/'))
        return sendNotice(request, response, {
          status: 400,
          title: 'That address is malformed',
          text: 'Ask for a path.',
        });
      relay({
        request,
        response,
        headers: forwarding.headersFor(request),
        upstream: upstreamOf(presence.guest, route.port),
        idleMs: limits.proxyIdle * 1000,
        onFailure(error) {
          // Headers that HTTP/2 refused are still set, and would be refused again.
          for (const name of response.getHeaderNames()) response.removeHeader(name);
          sendNotice(request, response, noAnswer(route, error));
        },
      });
    },
  };
}
