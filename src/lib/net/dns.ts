import { Resolver } from 'node:dns/promises';
import { errorCode } from '../errors.js';

const TIMEOUT_MS = 1500;
const MAX_RECORDS = 50;

export type RecordType = 'A' | 'AAAA' | 'CNAME' | 'TXT';

/** Looks up a name's DNS records. Resolves to an empty list if there are none, and to null if the look-up failed. */
export type DnsLookup = (type: RecordType, name: string) => Promise<string[] | null>;

/** Creates a look-up function that queries `servers`, or the host's resolvers if the list is empty. */
export function createDnsLookup(servers: string[]): DnsLookup {
  return async (type, name) => {
    if (name === 'localhost') return type === 'A' ? ['127.0.0.1'] : [];
    // Use a new resolver each time, because a resolver caches answers and the user may be waiting for a record to
    // change.
    const resolver = new Resolver({ timeout: TIMEOUT_MS, tries: 2 });
    if (servers.length > 0) resolver.setServers(servers);
    try {
      const records = (await resolver.resolve(name, type)) as (string | string[])[];
      return records.slice(0, MAX_RECORDS).map((record) => [record].flat().join(''));
    } catch (error) {
      return ['ENOTFOUND', 'ENODATA'].includes(errorCode(error) ?? '') ? [] : null;
    }
  };
}
