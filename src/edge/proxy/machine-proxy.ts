import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Addresses } from '../../config/addresses.js';
import type { Fleet } from '../../machines/index.js';
import { type Notice, sendNotice } from '../http/notice-page.js';
import type { ProxyOptions } from '../http/proxy-headers.js';
import type { MachineRoute } from '../routing/route-table.js';
import { NotListeningError } from './connection-pool.js';
import type { GuestProxy } from './guest-proxy.js';

/** Proxies a request to a machine's shared port, or sends a page that says why it cannot. */
export type MachineProxy = (
  route: MachineRoute,
  request: IncomingMessage,
  response: ServerResponse,
  proxyOptions: ProxyOptions,
) => void;

export function createMachineProxy({
  fleet,
  proxyToGuest,
  addresses,
}: {
  fleet: Fleet;
  proxyToGuest: GuestProxy;
  addresses: Addresses;
}): MachineProxy {
  function notRunningNotice({ name }: MachineRoute, starting: boolean): Notice {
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

  function noResponseNotice({ name, port }: MachineRoute, error: Error): Notice {
    if (!(error instanceof NotListeningError)) {
      return {
        status: 502,
        title: `${name} gave no answer`,
        text: `The server on its port ${port} closed the connection, or does not speak HTTP.`,
      };
    }
    return {
      status: 502,
      title: `Nothing is listening on port ${port} of ${name}`,
      text: `If it is yours, start a server on that port, such as 'python3 -m http.server ${port}'. To use another port:`,
      command: `${addresses.ssh()}share port ${name} PORT`,
    };
  }

  return (route, request, response, proxyOptions) => {
    const status = fleet.status(route.id);
    if (!status?.guest) return sendNotice(request, response, notRunningNotice(route, status?.state === 'starting'));
    proxyToGuest({ guest: status.guest, port: route.port }, request, response, proxyOptions, (error) =>
      noResponseNotice(route, error),
    );
  };
}
