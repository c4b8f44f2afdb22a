import { BlockList, isIPv4, isIPv6 } from 'node:net';

export interface Network {
  address: string;
  prefix: number;
  family: 'ipv4' | 'ipv6';
}

/** Parses a CIDR range such as `10.1.0.0/16`, or a single address. */
export function parseNetwork(text: string): Network | undefined {
  const [, address = '', bits] = /^([0-9a-f:.]+)(?:\/(\d{1,3}))?$/i.exec(text.trim()) ?? [];
  if (!isIPv4(address) && !isIPv6(address)) return undefined;
  const maxPrefix = isIPv4(address) ? 32 : 128;
  const prefix = Number(bits ?? maxPrefix);
  return prefix <= maxPrefix ? { address, prefix, family: isIPv4(address) ? 'ipv4' : 'ipv6' } : undefined;
}

/** Returns a function that tests whether an address is in any of `networks`. */
export function createNetworkMatcher(networks: Network[]): (address: string) => boolean {
  const list = new BlockList();
  for (const { address, prefix, family } of networks) list.addSubnet(address, prefix, family);
  return (address) =>
    networks.length > 0 && (isIPv4(address) ? list.check(address) : isIPv6(address) && list.check(address, 'ipv6'));
}

/**
 * Returns a socket's remote address. An IPv4-mapped address (`::ffff:1.2.3.4`), as a dual-stack listener reports it, is
 * converted to plain IPv4.
 */
export function remoteAddressOf(socket: { remoteAddress?: string }): string {
  return (socket.remoteAddress ?? '').replace(/^::ffff:(?=\d+\.)/, '');
}

/**
 * Returns the key that identifies a client for rate limits: its IPv4 address, or its IPv6 /64, since an ISP gives one
 * customer a whole /64.
 */
export function clientNetworkOf(address: string): string {
  const plain = remoteAddressOf({ remoteAddress: address }).replace(/%.*/, '');
  if (!isIPv6(plain)) return plain;
  const [head = [], tail = []] = plain.split('::').map((half) => half.split(':').filter(Boolean));
  const groups = [...head, ...Array<string>(Math.max(0, 8 - head.length - tail.length)).fill('0'), ...tail];
  return `${groups
    .slice(0, 4)
    .map((group) => Number.parseInt(group, 16).toString(16))
    .join(':')}::/64`;
}
