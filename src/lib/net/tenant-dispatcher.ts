import type { LookupAddress } from 'node:dns';
import { isIP, type LookupFunction } from 'node:net';
import type { Dispatcher } from 'undici';
import { undici } from '../async/lazy-imports.js';
import { BerthError } from '../errors.js';
import type { NetworkPolicy } from './address-policy.js';
import { hostAddresses } from './address-policy.js';
import type { DnsLookup } from './dns.js';
import { mayConnect } from './ssrf-guard.js';

interface Options {
  policy: NetworkPolicy;
  /**
   * The DNS resolver. The system's getaddrinfo is not used, because it runs on Node's small thread pool, which one
   * tenant's slow name server could block.
   */
  lookUp: DnsLookup;
  /**
   * Closes all of the dispatcher's sockets when it aborts. Aborting only a request would leave a socket open if it is
   * still connecting.
   */
  signal?: AbortSignal;
}

/**
 * Returns the error for a blocked address. The message omits the IP address, because including it would let a tenant
 * read the operator's private DNS records.
 */
export function addressRefusedError(): BerthError {
  return new BerthError({
    code: 'address_refused',
    message: 'This server may not connect to that address.',
    fix: "Use a public address that is not this server's, or ask its operator about BERTH_OUTBOUND and BERTH_OUTBOUND_ALLOW.",
  });
}

/** Checks an address against the policy and the host's current addresses, which can change while the server runs. */
export function mayConnectNow(address: string, policy: NetworkPolicy): boolean {
  const own = hostAddresses();
  return mayConnect(address, { ...policy, own });
}

/**
 * Creates an undici dispatcher for requests to a URL that a tenant chose. It resolves the host name once, and connects
 * only to the addresses that the policy allows. This prevents DNS rebinding, where the answer changes between the check
 * and the connection. Certificates are still verified against the host name.
 */
export function createTenantDispatcher({ policy, lookUp, signal }: Options): Dispatcher {
  async function permittedAddresses(name: string): Promise<LookupAddress[]> {
    // When all outbound access is off, even the DNS query could leak data.
    if (!policy.outbound && policy.allowed.length === 0) throw addressRefusedError();
    const answers = await Promise.all([lookUp('A', name), lookUp('AAAA', name)]);
    const found = answers.flatMap((records) => records ?? []);
    if (found.length === 0) {
      const message = answers.includes(null) ? 'DNS gave no answer for the host.' : 'The host has no address in DNS.';
      throw new BerthError({ code: 'no_address', message, fix: 'Check its spelling and its DNS records.' });
    }
    const permitted = found.filter((address) => mayConnectNow(address, policy));
    if (permitted.length === 0) throw addressRefusedError();
    return permitted.map((address) => ({ address, family: isIP(address) }));
  }

  const lookup: LookupFunction = (name, _, done) => {
    permittedAddresses(name).then(
      (addresses) => done(null, addresses),
      (error: Error) => done(error, []),
    );
  };
  const { Agent, buildConnector } = undici();
  // With autoSelectFamily, Node accepts a list of addresses from the lookup and tries each in turn.
  const connect = buildConnector({ lookup, autoSelectFamily: true, signal });

  return new Agent({
    connect(target, done) {
      // Node does not call the lookup for a literal IP address, so check it here.
      if (isIP(target.hostname) && !mayConnectNow(target.hostname, policy)) done(addressRefusedError(), null);
      else connect(target, done);
    },
  });
}
