import { createHmac } from 'node:crypto';
import type { DnsLookup, RecordType } from '../../lib/net/dns.js';
import { isApex, verificationHost } from './domain-address.js';

/** A DNS record that a custom domain needs, with its expected and actual values. */
export interface DnsRecord {
  type: RecordType;
  name: string;
  /** The expected values. Empty if the record should not exist. */
  wanted: string[];
  /** The values in DNS, or null if the look-up failed. */
  found: string[] | null;
  ok: boolean;
}

/** A host's actual DNS records, compared with those it should have. */
export interface DnsInspection {
  records: DnsRecord[];
  /** Returns whether DNS has this account's verification record. */
  isVerifiedBy(accountId: string): boolean;
  /** Where the host's addresses point, or undefined if the look-up failed. */
  points: 'here' | 'elsewhere' | 'nowhere' | undefined;
}

export type DnsInspector = (host: string, accountId: string) => Promise<DnsInspection>;

const PROOF_PREFIX = 'berth-proof=';
const FAMILIES = ['A', 'AAAA'] as const;

/**
 * Creates a function that looks up a custom domain's records. Verification values are HMACs under `key`, so each is
 * specific to one account, one host and this server.
 */
export function createDnsInspector({
  lookUp,
  key,
  domain,
}: {
  lookUp: DnsLookup;
  key: string;
  domain: string;
}): DnsInspector {
  const proofOf = (accountId: string, host: string): string =>
    PROOF_PREFIX +
    createHmac('sha256', key)
      .update(`${accountId} ${verificationHost(host)}`)
      .digest('hex')
      .slice(0, 32);

  async function addressRecord(type: 'A' | 'AAAA', name: string): Promise<DnsRecord> {
    const [wanted, found] = await Promise.all([lookUp(type, domain), lookUp(type, name)]);
    // A host need not have AAAA records. But every address that it does have must be this server's, because a single
    // stale one is enough to fail a CA's validation.
    const ok = !!found?.every((each) => wanted?.includes(each)) && (type === 'AAAA' || found?.length !== 0);
    return { type, name, wanted: wanted ?? [], found, ok };
  }

  function whereItPoints(records: DnsRecord[]): DnsInspection['points'] {
    if (records.every(({ found }) => found?.length === 0)) return 'nowhere';
    if (records.every(({ found }) => !found?.length)) return undefined;
    return records.every(({ found, wanted }) => (found ?? []).every((each) => wanted.includes(each)))
      ? 'here'
      : 'elsewhere';
  }

  return async (host, accountId) => {
    const name = `_berth.${verificationHost(host)}`;
    const [txtValues, alias, ...addresses] = await Promise.all([
      lookUp('TXT', name),
      lookUp('CNAME', host),
      ...FAMILIES.map((type) => addressRecord(type, host)),
    ]);
    // Some DNS providers keep the quotes that users paste.
    const proofs = txtValues
      ?.map((text) => text.replace(/^[\s"]+|[\s"]+$/g, ''))
      .filter((text) => text.startsWith(PROOF_PREFIX));
    const isVerifiedBy = (account: string): boolean => !!proofs?.includes(proofOf(account, host));
    const points = whereItPoints(addresses);
    const seen = alias?.length ? alias : points && addresses.flatMap(({ found }) => found ?? []);
    // An apex domain, such as example.com, cannot have a CNAME, so its owner is told to add A and AAAA records. If the
    // server's own addresses are unknown, a CNAME is still the best advice available.
    const routingRecords: DnsRecord[] =
      isApex(host) && addresses.some(({ wanted }) => wanted.length > 0)
        ? addresses.filter(({ wanted, found }) => wanted.length > 0 || found?.length)
        : [{ type: 'CNAME', name: host, wanted: [domain], found: seen ?? null, ok: points === 'here' }];
    const proof: DnsRecord = {
      ...{ type: 'TXT', name, wanted: [proofOf(accountId, host)] },
      ...{ found: proofs ?? null, ok: isVerifiedBy(accountId) },
    };
    return { records: [proof, ...routingRecords], isVerifiedBy, points };
  };
}
