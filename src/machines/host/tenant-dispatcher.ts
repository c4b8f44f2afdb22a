import type { LookupAddress } from 'node:dns';
import { isIP, type LookupFunction } from 'node:net';
import type { Dispatcher } from 'undici';
import type { LookUp } from '../../lib/dns.js';
import { BerthError } from '../../lib/errors.js';
import { undici } from '../../lib/on-demand.js';
import { ownAddresses } from './address-policy.js';
import { mayConnect } from './may-connect.js';
import type { NetworkPolicy } from './network.js';

interface Options {
  policy: NetworkPolicy;
  /** Not the system's look-up, which has a few threads that one tenant's slow name server could keep from the rest. */
  lookUp: LookUp;
  /** Ends its sockets, even those still connecting, which aborting a request does not. */
  signal?: AbortSignal;
}

/** It does not say what a name resolved to, which would let a tenant read the operator's private DNS. */
export function addressRefused(): BerthError {
  return new BerthError({
    code: 'address_refused',
    message: 'This server may not connect to that address.',
    fix: "Use a public address that is not this server's, or ask its operator about BERTH_OUTBOUND and BERTH_OUTBOUND_ALLOW.",
  });
}

/** The interfaces are read each time, as a host can gain an address while it runs. */
export function mayConnectNow(address: string, policy: NetworkPolicy): boolean {
  const own = ownAddresses();
  return mayConnect(address, { ...policy, own });
}

/**
 * For requests to a URL that a tenant chose. The socket is handed only addresses that have been checked, so a name
 * cannot give one answer to the check and another to the connection. Certificates are still checked against the name.
 */
export function createTenantDispatcher({ policy, lookUp, signal }: Options): Dispatcher {
  async function permittedAddresses(name: string): Promise<LookupAddress[]> {
    // With nowhere to go, even the question would be a way out.
    if (!policy.outbound && policy.allowed.length === 0) throw addressRefused();
    const answers = await Promise.all([lookUp('A', name), lookUp('AAAA', name)]);
    const found = answers.flatMap((records) => records ?? []);
    if (found.length === 0) {
      const message = answers.includes(null) ? 'DNS gave no answer for the host.' : 'The host has no address in DNS.';
      throw new BerthError({ code: 'no_address', message, fix: 'Check its spelling and its DNS records.' });
    }
    const permitted = found.filter((address) => mayConnectNow(address, policy));
    if (permitted.length === 0) throw addressRefused();
    return permitted.map((address) => ({ address, family: isIP(address) }));
  }

  const lookup: LookupFunction = (name, _, done) => {
    permittedAddresses(name).then(
      (addresses) => done(null, addresses),
      (error: Error) => done(error, []),
    );
  };
  const { Agent, buildConnector } = undici();
  // With autoSelectFamily, Node takes a list from the look-up and tries each in turn.
  const connect = buildConnector({ lookup, autoSelectFamily: true, signal });

  return new Agent({
    connect(target, done) {
      // Node looks nothing up for a literal address.
      if (isIP(target.hostname) && !mayConnectNow(target.hostname, policy)) done(addressRefused(), null);
      else connect(target, done);
    },
  });
}
