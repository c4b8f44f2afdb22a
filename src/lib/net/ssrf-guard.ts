import { isIPv4, isIPv6 } from 'node:net';
import { addressRules } from './address-policy.js';
import { createNetworkMatcher, type Network, parseNetwork } from './ip-addresses.js';

export interface ConnectPolicy {
  /** False for BERTH_OUTBOUND=none, in which case only `allowed` can be reached. */
  outbound: boolean;
  allowed: Network[];
  /** The addresses of the host's interfaces. */
  own: string[];
}

const inRanges = (...texts: string[]): ((address: string) => boolean) =>
  createNetworkMatcher(texts.flatMap((text) => parseNetwork(text) ?? []));

/** Addresses that always reach the host itself, whatever its interfaces are. */
const isThisHost = inRanges('127.0.0.0/8', '0.0.0.0/8', '::/127');
const isGlobalUnicast = inRanges('2000::/3');
/** IETF protocol assignments, including Teredo, and the two documentation ranges. */
const isReserved = inRanges('2001::/23', '2001:db8::/32', '3fff::/20');
const isMapped = inRanges('::ffff:0:0/96');
const isNat64 = inRanges('64:ff9b::/96');
const is6to4 = inRanges('2002::/16');

/** The eight 16-bit groups of an IPv6 address. */
function ipv6Groups(address: string): number[] {
  // The URL parser converts a trailing dotted IPv4 part into groups.
  const halves = new URL(`http://[${address}]`).hostname.slice(1, -1).split('::');
  const [head = [], tail = []] = halves.map((half) => half.split(':').filter(Boolean));
  const zeros = Array<string>(8 - head.length - tail.length).fill('0');
  return [...head, ...zeros, ...tail].map((group) => Number.parseInt(group, 16));
}

function ipv4At(groups: number[], start: number): string {
  return groups
    .slice(start, start + 2)
    .flatMap((group) => [group >> 8, group & 0xff])
    .join('.');
}

/**
 * Returns the IPv4 addresses embedded in a 6to4, NAT64 or ISATAP address, to which a gateway or tunnel would forward
 * traffic.
 */
function embeddedIpv4Addresses(address: string): string[] {
  const groups = ipv6Groups(address);
  const isIsatap = groups[5] === 0x5efe && ((groups[4] ?? 0) & ~0x0300) === 0;
  return [
    ...(is6to4(address) ? [ipv4At(groups, 1)] : []),
    ...(isNat64(address) || isIsatap ? [ipv4At(groups, 6)] : []),
  ];
}

function isPublic(address: string, own: string[]): boolean {
  if (isIPv4(address))
    return !addressRules({ allowed: [], own }).some(({ network }) => createNetworkMatcher([network])(address));
  const isRouted = isNat64(address) || (isGlobalUnicast(address) && !isReserved(address));
  return isRouted && embeddedIpv4Addresses(address).every((inner) => isPublic(inner, own));
}

/**
 * Whether the server itself may connect to an address on behalf of a tenant. An allowed range does not include the
 * host's own addresses: the operator must list those individually, as in the rules for machines. Anything that is not
 * an IP address is refused.
 */
export function mayConnect(address: string, policy: ConnectPolicy): boolean {
  if (!isIPv4(address)) {
    // Refuse an IPv6 zone id such as `%eth0`, which selects one of the host's network interfaces.
    if (!isIPv6(address) || address.includes('%')) return false;
    if (isMapped(address)) return mayConnect(ipv4At(ipv6Groups(address), 6), policy);
  }
  const [family, bits] = isIPv4(address) ? ['ipv4', 32] : ['ipv6', 128];
  // Compare within one family, because Node treats every IPv4 address as being inside a range such as ::/0.
  const allowed = policy.allowed.filter((network) => network.family === family);
  if (createNetworkMatcher(allowed.filter(({ prefix }) => prefix === bits))(address)) return true;
  if (isThisHost(address) || inRanges(...policy.own)(address)) return false;
  return createNetworkMatcher(allowed)(address) || (policy.outbound && isPublic(address, policy.own));
}
