import fc from 'fast-check';
import t from 'tap';
import { addressRules, allowedRanges } from '#src/lib/net/address-policy.js';
import { createNetworkMatcher, parseNetwork } from '#src/lib/net/ip-addresses.js';
import { property } from '../../../support/property.js';
import { ipv4Range, toIpv4 } from './generators.js';

const toNumber = (address) => address.split('.').reduce((sum, part) => sum * 256 + Number(part), 0);

/** Returns whether the firewall's rules allow an address. It only evaluates the rules, and sends no traffic. */
function allows(address, { allowed = [], own = [] } = {}) {
  const rules = addressRules({ allowed: allowed.map(parseNetwork), own });
  return rules.find(({ network }) => createNetworkMatcher([network])(address))?.allow ?? true;
}

t.test('each private or reserved range is blocked exactly to its boundaries', async (t) => {
  const blocked = `0.0.0.0 10.0.0.0 10.255.255.255 100.64.0.0 100.127.255.255 127.0.0.1 169.254.169.254 172.16.0.0
    172.31.255.255 192.168.0.1 168.63.129.16 224.0.0.1 255.255.255.255`.split(/\s+/);
  const justOutside = `9.255.255.255 11.0.0.0 100.63.255.255 100.128.0.0 169.253.255.255 172.15.255.255 172.32.0.0
    192.169.0.0 223.255.255.255`.split(/\s+/);
  for (const address of blocked) t.equal(allows(address), false, address);
  for (const address of justOutside) t.equal(allows(address), true, address);
});

property(
  t,
  "the host's own address is blocked even inside an allowed range, unless it is allowed by itself",
  fc.ipV4(),
  fc.nat(31),
  (address, prefix) => {
    const own = [address, '::1'];
    const range = `${address}/${prefix}`;
    return (
      !allows(address, { own }) &&
      allows(address, { allowed: [range] }) &&
      !allows(address, { own, allowed: [range] }) &&
      allows(address, { own, allowed: [address] })
    );
  },
);

property(
  t,
  "the ranges for a cluster's ACL allow the same addresses as the rules, including at each boundary",
  fc.array(ipv4Range, { maxLength: 4 }),
  fc.array(fc.oneof(ipv4Range, fc.ipV4()), { maxLength: 4 }),
  fc.ipV4(),
  (allowed, own, other) => {
    const rules = addressRules({ allowed: allowed.map(parseNetwork), own });
    const ranges = allowedRanges(rules).map((text) => text.split('-').map(toNumber));
    const matchers = rules.map(({ network, allow }) => ({ has: createNetworkMatcher([network]), allow }));
    const samples = [other, ...rules.map(({ network }) => network.address)].map(toNumber);
    return [...samples, ...ranges.flatMap(([from, to]) => [from - 1, from, to, to + 1])]
      .filter((number) => number >= 0 && number < 2 ** 32)
      .every(
        (number) =>
          ranges.some(([from, to]) => from <= number && number <= to) ===
          (matchers.find(({ has }) => has(toIpv4(number)))?.allow ?? true),
      );
  },
);
