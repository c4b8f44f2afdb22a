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
  /**
   * Returns a subquery for the `name` and `owner_id` of every certificate that is needed. It can include names that the
   * operator's certificate file covers, so check each with `sourceOf`.
   */
  neededQuery(): RawBuilder<unknown>;
  findStored(name: string): Promise<CertificateRow | undefined>;
  /**
   * The CA's ACME directory URL. Certificates are stored under it, which keeps those of different CAs apart, such as
   * staging and production.
   */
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
  // Order a wildcard only if DNS challenges are set up, and the operator's certificate file does not already cover the
  // subdomains.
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
