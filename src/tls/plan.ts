import { type RawBuilder, type Selectable, sql } from 'kysely';
import type { Db, Tables } from '../db/schema.js';
import type { Config } from '../lib/config.js';
import type { SuppliedFiles } from './files.js';

export type Stored = Selectable<Tables['certificates']>;

/** Decides which certificate each host should have, and where it comes from. */
export interface Plan {
  sourceOf(host: string): 'file' | 'acme' | 'local' | 'proxy';
  /** The name that a host's ACME certificate is stored under. */
  nameFor(host: string): string;
  /** A query for the `name` and `owner_id` of every ACME certificate that is needed, unless a file covers it. */
  wanted(): RawBuilder<unknown>;
  stored(name: string): Promise<Stored | undefined>;
  /** The CA's ACME directory URL. It keeps certificates from different CAs apart, such as staging and production. */
  directory: string;
}

export function createPlan({
  db,
  config,
  files,
}: {
  db: Db;
  config: Config;
  files: Pick<SuppliedFiles, 'current'>;
}): Plan {
  const { domain, tls } = config;
  const wildcard = `*.${domain}`;
  const byDns = tls.dnsHook !== undefined || tls.dnsPort !== undefined;
  const isOwn = (host: string): boolean => host === domain || host.slice(host.indexOf('.') + 1) === domain;
  const sourceOf: Plan['sourceOf'] = (host) => (files.current()?.leaf.covers(host) ? 'file' : tls.source);
  // If a file covers the subdomains but not the bare domain, order only the bare domain, and no wildcard.
  const usesWildcard = (): boolean => byDns && sourceOf(wildcard) !== 'file';
  return {
    sourceOf,
    directory: tls.directory,
    nameFor: (host) => (isOwn(host) && usesWildcard() ? wildcard : host),
    wanted: () => sql`(
      select ${usesWildcard() ? wildcard : domain}::text as name, null::uuid as owner_id
      union all
      select name || '.' || ${domain}, owner_id from targets where ${!byDns && sourceOf(wildcard) !== 'file'}
      union all
      select distinct host, owner_id from domains where proved_at is not null and points <> 'nowhere')`,
    stored: (name) =>
      db
        .selectFrom('certificates')
        .selectAll()
        .where('directory', '=', tls.directory)
        .where('name', '=', name)
        .executeTakeFirst(),
  };
}
