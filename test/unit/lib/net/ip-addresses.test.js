import assert from 'node:assert/strict';
import fc from 'fast-check';
import t from 'tap';
import { clientNetworkOf, createNetworkMatcher, parseNetwork } from '#src/lib/net/ip-addresses.js';
import { property } from '../../../support/property.js';
import { toIpv4 } from './generators.js';

property(
  t,
  'a network parses only from a valid address and a prefix length that fits it',
  fc.oneof(fc.ipV4(), fc.ipV6(), fc.string()),
  fc.nat(140),
  (address, prefix) => {
    const network = parseNetwork(`${address}/${prefix}`);
    return (
      !network || (createNetworkMatcher([network])(address.trim()) && prefix <= (network.family === 'ipv4' ? 32 : 128))
    );
  },
);

property(
  t,
  'a network contains exactly the addresses that share its prefix',
  fc.nat(2 ** 32 - 1),
  fc.nat(32),
  fc.nat(31),
  (base, prefix, bit) => {
    const contains = createNetworkMatcher([parseNetwork(`${toIpv4(base)}/${prefix}`)]);
    assert.deepEqual([contains(toIpv4(base)), contains(toIpv4(base ^ (1 << bit)))], [true, bit < 32 - prefix]);
  },
);

t.test('all addresses in an IPv6 /64 count as one client', async (t) => {
  t.strictSame(['2001:db8::1', '2001:0db8:0:0:a::', '2001:db8:0:1::1', '::ffff:192.0.2.1'].map(clientNetworkOf), [
    '2001:db8:0:0::/64',
    '2001:db8:0:0::/64',
    '2001:db8:0:1::/64',
    '192.0.2.1',
  ]);
});
