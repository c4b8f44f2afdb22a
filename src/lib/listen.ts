import { once } from 'node:events';
import type { AddressInfo, Server } from 'node:net';
import { BerthError, errorCode } from './errors.js';

/** Binds a server and resolves to its port. `variable` is the setting that chose the port. */
export async function listen(
  server: Server,
  { host, port, variable }: { host: string; port: number; variable: string },
): Promise<number> {
  try {
    await once(server.listen({ host, port, backlog: 4096 }), 'listening');
    return (server.address() as AddressInfo).port;
  } catch (error) {
    const reasons: Record<string, [string, string]> = {
      EADDRINUSE: ['something else is using it', `Stop that, or set ${variable} to another port.`],
      EACCES: ['ports below 1024 need privileges', `Give Berth CAP_NET_BIND_SERVICE, or set ${variable} higher.`],
      EADDRNOTAVAIL: ['this machine has no such address', 'Set BERTH_HOST to one of its addresses, or to 0.0.0.0.'],
    };
    const [reason, fix] = reasons[errorCode(error) ?? ''] ?? [];
    throw reason
      ? new BerthError({ code: 'cannot_listen', message: `Cannot listen on ${host} port ${port}: ${reason}.`, fix })
      : error;
  }
}
