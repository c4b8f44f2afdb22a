import { isIP } from 'node:net';
import { BerthError, UsageError } from './errors.js';

/** The main server has the machines. A front passes on to it whatever needs one. */
export type Role = 'main' | 'front';

/** Where a server stands among several. */
export interface Place {
  address: string;
  role: Role;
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
  const { address, role = 'main', databaseUrl } = given;
  if (!address && role === 'main') return undefined;
  if (address && databaseUrl) return { address, role };
  throw new UsageError({
    message: `One of several servers needs ${address ? 'BERTH_DATABASE_URL' : 'BERTH_PEER_ADDRESS'}.`,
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
