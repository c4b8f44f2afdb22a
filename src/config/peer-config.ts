import { isIP } from 'node:net';
import { BerthError, UsageError } from '../lib/errors.js';

/**
 * A server's role among several. The main server runs the machines, and the others forward to it any work that needs a
 * machine. A standby can take over as the main server, and a front server cannot.
 */
export type ServerRole = 'main' | 'standby' | 'front';

/** The settings of a server that is one of several. */
export interface PeerConfig {
  address: string;
  role: 'main' | 'front';
  /**
   * Whether this server can be a standby. That requires its machines to be on a cluster, where any server can reach
   * them.
   */
  mayStandBy: boolean;
}

export function splitAddress(address: string): { host: string; port: number } {
  const [, bracketed, plain, port] = /^(?:\[(.+)\]|([\d.]+)):(\d{1,5})$/.exec(address) ?? [];
  return { host: bracketed ?? plain ?? '', port: Number(port) };
}

/** Returns whether the text is ADDRESS:PORT, with an IP address. */
export function isAddressAndPort(given: string): boolean {
  const { host, port } = splitAddress(given);
  return isIP(host) !== 0 && port > 0 && port <= 65_535;
}

/** Validates the multi-server settings. Returns undefined for a server that runs alone. */
export function resolvePeerConfig(
  given: Partial<PeerConfig> & { databaseUrl: string | undefined },
): PeerConfig | undefined {
  const { address, role = 'main', mayStandBy = false, databaseUrl } = given;
  // With a cluster and an external database, an address is required: servers without one cannot see each other, and two
  // would fight over the cluster's machines.
  if (!address && role === 'main' && !(mayStandBy && databaseUrl)) return undefined;
  if (address && databaseUrl) return { address, role, mayStandBy };
  throw new UsageError({
    message: `${address || role === 'front' ? 'One of several servers' : 'With a cluster and BERTH_DATABASE_URL, a server'} needs ${address ? 'BERTH_DATABASE_URL' : 'BERTH_PEER_ADDRESS'}.`,
    fix: 'Set it, as docs/scaling.md describes.',
  });
}

export function mainServerUnavailableError(): BerthError {
  return new BerthError({
    code: 'unavailable',
    message: 'That needs the server that has the machines, builds and apps, and it cannot be reached.',
    fix: 'Try again shortly. Static sites can be deployed meanwhile.',
  });
}
