import { createHmac } from 'node:crypto';
import type { LookUp, RecordType } from '../lib/dns.js';
import { isApex, provedAt } from './address.js';

export interface DnsRecord {
  type: RecordType;
  name: string;
  /** With none, there should be no such record. */
  wanted: string[];
  /** Null if DNS gave no answer. */
  found: string[] | null;
  ok: boolean;
}

/** What DNS says about a host, beside what it should say. */
export interface Survey {
  records: DnsRecord[];
  proves(accountId: string): boolean;
  /** Undefined if DNS gave no answer. */
  points: 'here' | 'elsewhere' | 'nowhere' | undefined;
}

export type Surveyor = (host: string, accountId: string) => Promise<Survey>;

const PROOF = 'berth-proof=';
const FAMILIES = ['A', 'AAAA'] as const;

/** `key` makes each account's proofs its own, and this server's. */
export function createSurveyor({ lookUp, key, domain }: { lookUp: LookUp; key: string; domain: string }): Surveyor {
  const proofOf = (accountId: string, host: string): string =>
    PROOF +
    createHmac('sha256', key)
      .update(`${accountId} ${provedAt(host)}`)
      .digest('hex')
      .slice(0, 32);

  async function addressRecord(type: 'A' | 'AAAA', name: string): Promise<DnsRecord> {
    const [wanted, found] = await Promise.all([lookUp(type, domain), lookUp(type, name)]);
    // IPv6 can be left out, but one stale address is enough to fail a CA's check.
    const ok = !!found?.every((each) => wanted?.includes(each)) && (type === 'AAAA' || found?.length !== 0);
    return { type, name, wanted: wanted ?? [], found, ok };
  }

  function whereItPoints(records: DnsRecord[]): Survey['points'] {
    if (records.every(({ found }) => found?.length === 0)) return 'nowhere';
    if (records.every(({ found }) => !found?.length)) return undefined;
    return records.every(({ found, wanted }) => (found ?? []).every((each) => wanted.includes(each)))
      ? 'here'
      : 'elsewhere';
  }

  return async (host, accountId) => {
    const name = `_berth.${provedAt(host)}`;
    const [texts, alias, ...addresses] = await Promise.all([
      lookUp('TXT', name),
      lookUp('CNAME', host),
      ...FAMILIES.map((type) => addressRecord(type, host)),
    ]);
    // Some DNS hosts keep the quotes that people paste.
    const proofs = texts?.map((text) => text.replace(/^[\s"]+|[\s"]+$/g, '')).filter((text) => text.startsWith(PROOF));
    const proves = (account: string): boolean => !!proofs?.includes(proofOf(account, host));
    const points = whereItPoints(addresses);
    const seen = alias?.length ? alias : points && addresses.flatMap(({ found }) => found ?? []);
    // An apex cannot have a CNAME. Where the server's own addresses are unknown, one is still the best advice there is.
    const leading: DnsRecord[] =
      isApex(host) && addresses.some(({ wanted }) => wanted.length > 0)
        ? addresses.filter(({ wanted, found }) => wanted.length > 0 || found?.length)
        : [{ type: 'CNAME', name: host, wanted: [domain], found: seen ?? null, ok: points === 'here' }];
    const proof: DnsRecord = {
      ...{ type: 'TXT', name, wanted: [proofOf(accountId, host)] },
      ...{ found: proofs ?? null, ok: proves(accountId) },
    };
    return { records: [proof, ...leading], proves, points };
  };
}
