import { isIP } from 'node:net';
import { networkInterfaces } from 'node:os';
import { parseNetwork, within } from '../lib/networks.js';

const ranges = (...texts: string[]): ((address: string) => boolean) =>
  within(texts.flatMap((text) => parseNetwork(text) ?? []));
const isLocal = ranges('127.0.0.0/8', '169.254.0.0/16', '::1/128', 'fe80::/10');
const isPrivate = ranges('10.0.0.0/8', '100.64.0.0/10', '172.16.0.0/12', '192.168.0.0/16', 'fc00::/7');

function listeningAddresses(host: string): string[] {
  if (host !== '::' && host !== '0.0.0.0') return isIP(host) ? [host] : [];
  const all = Object.values(networkInterfaces()).flatMap((each) => each?.map(({ address }) => address) ?? []);
  return all.filter((address) => host === '::' || isIP(address) === 4);
}

/**
 * Formats the DNS records that point a domain at this host. It reads only the local interfaces, and sends no request.
 */
export function dnsRecords({ domain, host }: { domain: string; host: string }): string[] {
  const own = listeningAddresses(host).filter((address) => !isLocal(address));
  const [four, six] = [4, 6].map((family) => own.find((address) => isIP(address) === family && !isPrivate(address)));
  const records = (type: string, address: string): string[] =>
    [`${domain}  `, `*.${domain}`].map((name) => `  ${name}  ${type.padEnd(4)}  ${address}`);
  const inner = own.find((address) => isIP(address) === 4);
  const hint = inner ? ` On a private network it is ${inner}.` : '';
  return [
    ...records('A', four ?? 'ADDRESS'),
    ...(six ? records('AAAA', six) : []),
    ...(four
      ? []
      : [`Berth listens on no public IPv4 address, so ADDRESS is whichever leads here, if any does.${hint}`]),
  ];
}
