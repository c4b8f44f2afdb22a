import { Resolver } from 'node:dns/promises';
import { errorCode } from './errors.js';

const TIMEOUT_MS = 1500;
const MAX_RECORDS = 50;

export type RecordType = 'A' | 'AAAA' | 'CNAME' | 'TXT';

/** A name's records, which may be none. Null means that DNS gave no answer either way. */
export type LookUp = (type: RecordType, name: string) => Promise<string[] | null>;

/** Asks `servers`, or with none the host's own resolvers. */
export function createLookUp(servers: string[]): LookUp {
  return async (type, name) => {
    if (name === 'localhost') return type === 'A' ? ['127.0.0.1'] : [];
    // A new one each time, as a resolver keeps answers that someone is waiting to see change.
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
