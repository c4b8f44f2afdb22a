import { isIP } from 'node:net';
import { BerthError, UsageError } from './errors.js';

/** The main server has the machines, and the others pass on to it whatever needs one. A standby can take its place. */
export type Role = 'main' | 'standby' | 'front';

/** Where a server stands among several. */
export interface Place {
  address: string;
  role: 'main' | 'front';
  /** Its machines are on a cluster, where any server can reach them. */
  mayStandBy: boolean;
}

export function splitAddress(address: string): { host: string; port: number } {
  const [, bracketed, plain, port] = /^(?:\[(.+)\]|([\d.]+)):(\d{1,5})$/.exec(address) ?? [];
  return { host: bracketed ?? plain ?? '', port: Number(port) };
}

/** Whether it is ADDRESS:PORT, with an IP address. */
export function isAddressAndPort(given: string): boolean {
  const { host, port } = splitAddress(given);
  return isIP(host) !== 0 && port > 0 && port <= 65_535;
}

export function placeOf(given: Partial<Place> & { databaseUrl: string | undefined }): Place | undefined {
  const { address, role = 'main', mayStandBy = false, databaseUrl } = given;
  // A server with no address is not seen by others, and two of them would fight over a cluster's machines.
  if (!address && role === 'main' && !(mayStandBy && databaseUrl)) return undefined;
  if (address && databaseUrl) return { address, role, mayStandBy };
  throw new UsageError({
    message: `${address || role === 'front' ? 'One of several servers' : 'With a cluster and BERTH_DATABASE_URL, a server'} needs ${address ? 'BERTH_DATABASE_URL' : 'BERTH_PEER_ADDRESS'}.`,
    fix: 'Set it, as docs/scaling.md describes.',
  });
}

export function needsMain(): BerthError {
  return new BerthError({
    code: 'unavailable',
    message: 'That needs the server that has the machines, builds and apps, which cannot be reached.',
    fix: 'Try again shortly. Static sites can be deployed meanwhile.',
  });
}
