import type { Generated } from 'kysely';

export type KvAudience = 'visitors' | 'members' | 'deployers';

/** A proxy route from berth.json. Within a value, `${KEY}` is replaced with a secret. */
export type ProxyRoute =
  | { llm: true }
  | { llm?: undefined; url: string; methods: string[]; headers: Record<string, string>; query: Record<string, string> };

/** The columns of `apps` that say which services a site has. */
export interface ServiceColumns {
  downloads: number | null;
  kv: Generated<boolean>;
  kv_read: Generated<KvAudience>;
  kv_write: Generated<KvAudience>;
  proxy: Generated<boolean>;
  stats: Generated<'off' | 'on' | 'public'>;
}

/** The tables behind download limits and sites' services. */
export interface ServiceTables {
  downloads: { app_id: string; hash: string; taken: number };
  kv: { app_id: string; key: string; value: string; version: string; updated_at: Generated<Date> };
  kv_totals: { app_id: string; keys: Generated<number>; bytes: Generated<string> };
  proxy_secrets: { app_id: string; key: string; origins: string[]; sealed: Buffer; updated_at: Generated<Date> };
  visit_counts: {
    app_id: string;
    day: string;
    kind: 'total' | 'page' | 'referrer';
    name: string;
    views: string;
    visits: string;
  };
}
