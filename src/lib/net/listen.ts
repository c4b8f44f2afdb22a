import { once } from 'node:events';
import type { AddressInfo, Server } from 'node:net';
import { BerthError, errorCode } from '../errors.js';

interface ListenAddress {
  host: string;
  port: number;
  /** The environment variables that set the host and port, for error messages. */
  variables: { host?: string; port: string };
}

/**
 * Converts a common bind failure to an error that says which setting to change. Other errors are returned unchanged.
 */
export function explainListenError(error: unknown, { host, port, variables }: ListenAddress): unknown {
  const orHost = variables.host ? `, or ${variables.host} to one address` : '';
  const reasons: Record<string, [string, string]> = {
    EADDRINUSE: ['something else is using it', `Stop that, or set ${variables.port} to another port${orHost}.`],
    EACCES: ['ports below 1024 need privileges', `Give Berth CAP_NET_BIND_SERVICE, or set ${variables.port} higher.`],
    EADDRNOTAVAIL: [
      'this machine has no such address',
      `Set ${variables.host ?? 'BERTH_HOST'} to one of its addresses, or to 0.0.0.0.`,
    ],
  };
  const [reason, fix] = reasons[errorCode(error) ?? ''] ?? [];
  return reason
    ? new BerthError({ code: 'cannot_listen', message: `Cannot listen on ${host} port ${port}: ${reason}.`, fix })
    : error;
}

/** Binds a server and resolves to its port. */
export async function listen(server: Server, address: ListenAddress): Promise<number> {
  try {
    await once(server.listen({ host: address.host, port: address.port, backlog: 4096 }), 'listening');
    return (server.address() as AddressInfo).port;
  } catch (error) {
    throw explainListenError(error, address);
  }
}
