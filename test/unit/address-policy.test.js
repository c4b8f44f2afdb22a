import fc from 'fast-check';
import t from 'tap';
import { addressRules, allowedRanges } from '#src/lib/net/address-policy.js';
import { createNetworkMatcher, parseNetwork } from '#src/lib/net/ip-addresses.js';
import { property } from '../support/property.js';

/** The verdict that the firewall is given. Nothing here sends anything. */
function allows(address, { allowed = [], own = [] } = {}) {
  const rules = addressRules({ allowed: allowed.map(parseNetwork), own });
  return rules.find(({ network }) => createNetworkMatcher([network])(address))?.allow ?? true;
}

t.test('each closed range is closed to its edges, and no further', async (t) => {
  const closed =
    '0.0.0.0 10.0.0.0 10.255.255.255 100.64.0.0 100.127.255.255 127.0.0.1 169.254.169.254 172.16.0.0 172.31.255.255 192.168.0.1 168.63.129.16 224.0.0.1 255.255.255.255';
  const open =
    '9.255.255.255 11.0.0.0 100.63.255.255 100.128.0.0 169.253.255.255 172.15.255.255 172.32.0.0 192.169.0.0 223.255.255.255';
  t.same(
    closed.split(' ').filter((address) => allows(address)),
    [],
  );
  t.same(
    open.split(' ').filter((address) => !allows(address)),
    [],
  );
});

property(
  t,
  "the host's own address is closed, even in an allowed range, unless it is named alone",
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

const range = fc.tuple(fc.ipV4(), fc.nat(32)).map((parts) => parts.join('/'));
const numberOf = (address) => address.split('.').reduce((sum, part) => sum * 256 + Number(part), 0);
const addressOf = (number) => [24, 16, 8, 0].map((shift) => (number >>> shift) & 255).join('.');

property(
  t,
  "the ranges for a cluster's ACL allow just what the rules do, at each of their edges too",
  fc.array(range, { maxLength: 4 }),
  fc.array(fc.oneof(range, fc.ipV4()), { maxLength: 4 }),
  fc.ipV4(),
  (allowed, own, other) => {
    const rules = addressRules({ allowed: allowed.map(parseNetwork), own });
    const ranges = allowedRanges(rules).map((text) => text.split('-').map(numberOf));
    const tests = rules.map(({ network, allow }) => ({ has: createNetworkMatcher([network]), allow }));
    const named = [other, ...rules.map(({ network }) => network.address)].map(numberOf);
    return [...named, ...ranges.flatMap(([from, to]) => [from - 1, from, to, to + 1])]
      .filter((at) => at >= 0 && at < 2 ** 32)
      .every(
        (at) =>
          ranges.some(([from, to]) => from <= at && at <= to) ===
          (tests.find(({ has }) => has(addressOf(at)))?.allow ?? true),
      );
  },
);

property(
  t,
  'a network is only ever read from an address and a prefix that fits it',
  fc.oneof(fc.ipV4(), fc.ipV6(), fc.string()),
  fc.nat(140),
  (address, prefix) => {
    const network = parseNetwork(`${address}/${prefix}`);
    return (
      !network || (createNetworkMatcher([network])(address.trim()) && prefix <= (network.family === 'ipv4' ? 32 : 128))
    );
  },
);
