import { networkInterfaces } from 'node:os';
import { type Network, parseNetwork } from './ip-addresses.js';

/**
 * Ranges that are not on the public internet: private (RFC 1918), loopback, link-local (which includes cloud metadata),
 * carrier-grade NAT (RFC 6598), benchmarking and multicast.
 */
const NOT_PUBLIC = [
  ...['0.0.0.0/8', '10.0.0.0/8', '100.64.0.0/10', '127.0.0.0/8', '169.254.0.0/16', '172.16.0.0/12'],
  ...['192.0.0.0/24', '192.168.0.0/16', '198.18.0.0/15', '224.0.0.0/3'],
  // Azure's host agent. Its address looks public, but it is an internal service.
  '168.63.129.16',
];

export interface AddressRule {
  network: Network;
  allow: boolean;
}

/**
 * Returns the rules for where a machine may connect. The first matching rule decides, and any other IPv4 address is
 * allowed. Allowing a range does not allow the host's own addresses within it: the operator must list those
 * individually.
 */
export function addressRules({ allowed, own }: { allowed: Network[]; own: string[] }): AddressRule[] {
  const refused = (texts: string[]): AddressRule[] =>
    texts.flatMap((text) => parseNetwork(text) ?? []).map((network) => ({ network, allow: false }));
  const permitted = (single: boolean): AddressRule[] =>
    allowed.filter(({ prefix }) => (prefix === 32) === single).map((network) => ({ network, allow: true }));
  const rules = [...permitted(true), ...refused(own), ...permitted(false), ...refused(NOT_PUBLIC)];
  return rules.filter(({ network }) => network.family === 'ipv4');
}

export function hostAddresses(): string[] {
  return Object.values(networkInterfaces()).flatMap((addresses) => addresses?.map(({ address }) => address) ?? []);
}

/** Returns every address that `rules` allow, as ranges such as 1.0.0.0-9.255.255.255. */
export function allowedRanges(rules: AddressRule[]): string[] {
  const spans = rules.map(({ network: { address, prefix }, allow }) => {
    const [number, size] = [Buffer.from(address.split('.').map(Number)).readUInt32BE(), 2 ** (32 - prefix)];
    const from = number - (number % size);
    return { from, to: from + size, allow };
  });
  const allows = (at: number): boolean =>
    at >= 0 && at < 2 ** 32 && (spans.find(({ from, to }) => from <= at && at < to)?.allow ?? true);
  const boundaries = [...new Set([0, 2 ** 32, ...spans.flatMap(({ from, to }) => [from, to])])]
    .filter((at) => allows(at) !== allows(at - 1))
    .sort((a, b) => a - b);
  const dotted = (at: number): string => [24, 16, 8, 0].map((shift) => (at >>> shift) & 255).join('.');
  return boundaries.flatMap((from, index) =>
    index % 2 ? [] : `${dotted(from)}-${dotted((boundaries[index + 1] ?? 0) - 1)}`,
  );
}

export interface NetworkPolicy {
  outbound: boolean;
  allowed: Network[];
}
