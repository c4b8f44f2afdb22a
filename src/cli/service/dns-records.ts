import { isIP } from 'node:net';
import { networkInterfaces } from 'node:os';
import { createNetworkMatcher, parseNetwork } from '../../lib/net/ip-addresses.js';

const matcherForNetworks = (...texts: string[]): ((address: string) => boolean) =>
  createNetworkMatcher(texts.flatMap((text) => parseNetwork(text) ?? []));
const isLocal = matcherForNetworks('127.0.0.0/8', '169.254.0.0/16', '::1/128', 'fe80::/10');
const isPrivate = matcherForNetworks('10.0.0.0/8', '100.64.0.0/10', '172.16.0.0/12', '192.168.0.0/16', 'fc00::/7');

function listeningAddresses(host: string): string[] {
  if (host !== '::' && host !== '0.0.0.0') return isIP(host) ? [host] : [];
  const all = Object.values(networkInterfaces()).flatMap((each) => each?.map(({ address }) => address) ?? []);
  return all.filter((address) => host === '::' || isIP(address) === 4);
}

/**
 * Formats the DNS records that the operator must create to point `domain` at this host. The addresses come from the
 * host's network interfaces, and no outside service is asked.
 */
export function formatDnsRecords({ domain, host }: { domain: string; host: string }): string[] {
  const addresses = listeningAddresses(host).filter((address) => !isLocal(address));
  const [publicIpv4, publicIpv6] = [4, 6].map((family) =>
    addresses.find((address) => isIP(address) === family && !isPrivate(address)),
  );
  const records = (type: string, address: string): string[] =>
    [`${domain}  `, `*.${domain}`].map((name) => `  ${name}  ${type.padEnd(4)}  ${address}`);
  const privateIpv4 = addresses.find((address) => isIP(address) === 4);
  const hint = privateIpv4 ? ` On a private network it is ${privateIpv4}.` : '';
  return [
    ...records('A', publicIpv4 ?? 'ADDRESS'),
    ...(publicIpv6 ? records('AAAA', publicIpv6) : []),
    ...(publicIpv4
      ? []
      : [
          `Berth listens on no public IPv4 address, so replace ADDRESS with the public address that forwards to this host, if there is one.${hint}`,
        ]),
  ];
}
