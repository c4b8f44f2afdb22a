/**
 * Defines the contents of account.json. Columns are listed explicitly, so that a new column is not exported until
 * someone has decided that it is not secret. An export must reveal nothing that the account's other commands would
 * withhold.
 */
import type { Tables } from '../../storage/db/schema.js';

/** The query behind one top-level key of account.json. */
export interface ExportSection {
  /** The table to read, aliased as `t`. */
  table: keyof Tables;
  /**
   * The select list, in snake case. `env` is decrypted into `variables`, and a column that ends in `_usd` is formatted
   * in dollars.
   */
  columns: string;
  /** The joins, WHERE clause and ordering. `me.id` is the account's id. */
  clauses: string;
}

const OF_SITE = 'join apps site on site.id = t.app_id where site.owner_id = me.id order by site.name';
const OF_TARGET = 'join targets target on target.id = t.target_id where target.owner_id = me.id order by target.name';
const BY_OWNER = 'where t.owner_id = me.id';
const BY_ACCOUNT = 'where t.account_id = me.id';
const DISK_COLUMNS = 'runtime, image_name as image, cpus, memory_mib, disk_mib, env, t.created_at';
const nameOf = (column: string): string => `(select name from targets where id = t.${column})`;

/** The account itself. Its single row is written as an object, not an array. */
export const ACCOUNT_SECTION: ExportSection = {
  table: 'accounts',
  columns: `handle, admin, tier, created_at,
    coalesce((select balance from balances where account_id = me.id), 0) as balance_usd`,
  clauses: 'where t.id = me.id',
};

export const EXPORT_SECTIONS: Record<string, ExportSection> = {
  keys: {
    table: 'keys',
    columns: `fingerprint, type, public_key, label, ${nameOf('app_id')} as app, created_at, used_at`,
    clauses: `${BY_ACCOUNT} order by created_at`,
  },
  tokens: {
    table: 'tokens',
    columns: `t.id, label, scopes, fingerprint, ${nameOf('app_id')} as app, created_at, expires_at`,
    clauses: `${BY_ACCOUNT} order by created_at`,
  },
  sessions: {
    table: 'sessions',
    columns: 'fingerprint, browser, address, created_at, expires_at',
    clauses: `${BY_ACCOUNT} order by created_at`,
  },
  heldNames: {
    table: 'names',
    columns: 'name, held_until',
    clauses: `${BY_OWNER} and held_until > now() order by name`,
  },
  sites: {
    table: 'apps',
    columns: `t.id, name, ${nameOf('parent_id')} as preview_of, live_release, public, password is not null as has_password,
      stopped, takedown, volume_mib, env, created_at, json_build_object(
        'branch', branch, 'dir', dir, 'spa', spa, 'viewer', viewer, 'downloads', downloads, 'labels', labels,
        'previews', previews, 'sleepSeconds', sleep_after, 'web', web, 'kv', kv, 'kvRead', kv_read, 'kvWrite', kv_write,
        'proxy', proxy, 'stats', stats, 'llm', llm, 'llmBuilds', llm_builds, 'llmPreviews', llm_previews,
        'billing', billed_to) as settings, expires_at`,
    clauses: `${BY_OWNER} order by name`,
  },
  releases: {
    table: 'releases',
    columns: `site.name as site, number, commit, t.branch, t.dir, subject, state, cause, error, files, bytes::float8,
      spec -> 'processes' as processes, fingerprint, t.created_at`,
    clauses: `${OF_SITE}, number`,
  },
  kv: { table: 'kv', columns: 'site.name as site, key, value, updated_at', clauses: `${OF_SITE}, key` },
  proxySecrets: {
    table: 'proxy_secrets',
    columns: 'site.name as site, key, origins, updated_at',
    clauses: `${OF_SITE}, key`,
  },
  visits: {
    table: 'visit_counts',
    columns: 'site.name as site, day::text, kind, t.name, views::float8, visits::float8',
    clauses: `${OF_SITE}, t.day, kind, t.name`,
  },
  machines: {
    table: 'machines',
    columns: `t.id, name, wanted as state, tags, public, password is not null as has_password, port, llm, takedown,
      coalesce(billed_to, fingerprint) as billing, ${nameOf('repository_id')} as repository, ${DISK_COLUMNS}`,
    clauses: `${BY_OWNER} and name is not null and wanted in ('running', 'stopped') order by name`,
  },
  snapshots: {
    table: 'snapshots',
    columns: `name, machine_name as machine, ${DISK_COLUMNS}`,
    clauses: `${BY_OWNER} and ready order by name`,
  },
  images: { table: 'images', columns: 'name, env as variables, created_at', clauses: `${BY_OWNER} order by name` },
  domains: {
    table: 'domains',
    columns: 'target.name, host, path, mode, keep_path, proved_at, created_at',
    clauses: `${OF_TARGET}, host, path`,
  },
  members: {
    table: 'members',
    columns: 'target.name, (select handle from accounts where id = t.account_id), role, created_at',
    clauses: `${OF_TARGET}, handle`,
  },
  links: {
    table: 'links',
    columns: 'target.name, t.id, label, uses, max_uses, created_at, expires_at',
    clauses: `${OF_TARGET}, created_at`,
  },
  memberships: {
    table: 'members',
    columns: `${nameOf('target_id')}, role, created_at`,
    clauses: `${BY_ACCOUNT} order by name`,
  },
  webhooks: {
    table: 'webhooks',
    columns: `t.id, origin, events, ${nameOf('only_id')} as "only", created_at`,
    clauses: `${BY_ACCOUNT} order by created_at`,
  },
  webhookDeliveries: {
    table: 'webhook_deliveries',
    columns: 't.id, webhook_id as webhook, type, data, state, attempts, status, error, t.created_at',
    clauses: 'join webhooks on webhooks.id = webhook_id where account_id = me.id order by position',
  },
  llmKeys: { table: 'provider_keys', columns: 'provider, created_at', clauses: `${BY_ACCOUNT} order by provider` },
  budgets: {
    table: 'budgets',
    columns: 'subject, daily as daily_usd, monthly as monthly_usd, models, per_minute',
    clauses: `${BY_ACCOUNT} order by subject`,
  },
  ledger: {
    table: 'ledger',
    columns: `at, case when call_id is null then 'credit' else 'call' end as kind, amount as amount_usd, fingerprint, note,
      source_name as machine, provider, model, input::float8, output::float8, cache_read::float8, cache_write::float8,
      estimated, own_key`,
    clauses: `${BY_ACCOUNT} order by t.id`,
  },
  audit: {
    table: 'audit',
    columns: 'at, handle, fingerprint, address, action, target, outcome',
    clauses: `${BY_ACCOUNT} order by t.id`,
  },
  logs: { table: 'logs', columns: 'site.name as site, at, release, stream, source, line', clauses: `${OF_SITE}, t.id` },
};
