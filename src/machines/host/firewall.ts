import type { AddressRule } from '../../lib/net/address-policy.js';

/** slirp4netns forwards DNS queries sent to this address to the host's resolver. */
const RESOLVER = '10.0.2.3';

/**
 * Returns the nftables ruleset for a machine. It filters only outbound traffic, which leaves through slirp4netns's
 * device tap0. Nothing in the machine has permission to change the ruleset.
 */
export function firewallRuleset(rules: AddressRule[]): string {
  const verdicts = rules.map(
    ({ network, allow }) => `ip daddr ${network.address}/${network.prefix} ${allow ? 'accept' : 'goto refuse'}`,
  );
  return `table inet berth {
    chain refuse { meta l4proto tcp reject with tcp reset; reject; }
    chain leaving {
      meta nfproto ipv6 drop
      ip daddr ${RESOLVER} udp dport 53 accept
      ip daddr ${RESOLVER} tcp dport 53 accept
      ip daddr 10.0.2.0/24 goto refuse
      ${verdicts.join('\n')}
    }
    chain output { type filter hook output priority 0; oifname "tap0" jump leaving; }
    chain forward { type filter hook forward priority 0; oifname "tap0" jump leaving; }
  }`;
}
