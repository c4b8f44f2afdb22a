import { type RawBuilder, type Selectable, sql } from 'kysely';
import type { Config } from '../../config/config.js';
import type { Db, Tables } from '../../storage/db/schema.js';
import type { CertificateFiles } from './certificate-files.js';

export type CertificateRow = Selectable<Tables['certificates']>;

/** Decides which certificate each host should have, and where it comes from. */
export interface CertificatePlan {
  sourceOf(host: string): 'file' | 'acme' | 'local' | 'proxy';
  /** The name that a host's ACME certificate is stored under. */
  nameFor(host: string): string;
  /** A query for the `name` and `owner_id` of every ACME certificate that is needed, unless a file covers it. */
  neededQuery(): RawBuilder<unknown>;
  findStored(name: string): Promise<CertificateRow | undefined>;
  /** The CA's ACME directory URL. It keeps certificates from different CAs apart, such as staging and production. */
  directory: string;
}

export function createCertificatePlan({
  db,
  config,
  files,
}: {
  db: Db;
  config: Config;
  files: Pick<CertificateFiles, 'current'>;
}): CertificatePlan {
  const { domain, tls } = config;
  const wildcard = `*.${domain}`;
  const hasDnsChallenge = tls.dnsHook !== undefined || tls.dnsPort !== undefined;
  const isUnderServerDomain = (host: string): boolean =>
    host === domain || host.slice(host.indexOf('.') + 1) === domain;
  const sourceOf: CertificatePlan['sourceOf'] = (host) => (files.current()?.leaf.covers(host) ? 'file' : tls.source);
  // If a file covers the subdomains but not the bare domain, order only the bare domain, and no wildcard.
  const usesWildcard = (): boolean => hasDnsChallenge && sourceOf(wildcard) !== 'file';
  return {
    sourceOf,
    directory: tls.directory,
    nameFor: (host) => (isUnderServerDomain(host) && usesWildcard() ? wildcard : host),
    neededQuery: () => sql`(
      select ${usesWildcard() ? wildcard : domain}::text as name, null::uuid as owner_id
      union all
      select name || '.' || ${domain}, owner_id from targets where ${!hasDnsChallenge && sourceOf(wildcard) !== 'file'}
      union all
      select distinct host, owner_id from domains where proved_at is not null and points <> 'nowhere')`,
    findStored: (name) =>
      db
        .selectFrom('certificates')
        .selectAll()
        .where('directory', '=', tls.directory)
        .where('name', '=', name)
        .executeTakeFirst(),
  };
}
