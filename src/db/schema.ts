import type { Generated, Kysely } from 'kysely';

/** The tables as the last migration leaves them. `bigint` columns arrive as strings. */
export interface Tables {
  accounts: {
    id: Generated<string>;
    handle: string;
    admin: Generated<boolean>;
    locked_at: Date | null;
    created_at: Generated<Date>;
  };
  keys: {
    fingerprint: string;
    account_id: string;
    type: string;
    public_key: string;
    label: Generated<string>;
    created_at: Generated<Date>;
    used_at: Date | null;
  };
  join_codes: {
    hash: string;
    kind: 'invite' | 'admin' | 'key';
    account_id: string | null;
    fingerprint: string | null;
    label: Generated<string>;
    made_by: string | null;
    expires_at: Date;
  };
  names: {
    name: string;
    owner_id: string;
    held_until: Date | null;
  };
  apps: {
    id: string;
    name: string;
    owner_id: string;
    branch: string | null;
    dir: Generated<string>;
    spa: Generated<boolean>;
    live_release: number | null;
    generation: Generated<number>;
    repository_bytes: Generated<string>;
    created_at: Generated<Date>;
  };
  releases: {
    app_id: string;
    number: number;
    commit: string;
    branch: string;
    dir: string;
    subject: string;
    state: 'deploying' | 'ready' | 'failed';
    manifest: string | null;
    files: number | null;
    bytes: string | null;
    error: string | null;
    fingerprint: string;
    created_at: Generated<Date>;
  };
  logs: {
    id: Generated<string>;
    app_id: string;
    release: number | null;
    source: string;
    line: string;
    at: Generated<Date>;
  };
  audit: {
    id: Generated<string>;
    at: Generated<Date>;
    account_id: string | null;
    handle: string;
    fingerprint: string;
    address: string;
    action: string;
    target: string;
    outcome: string;
  };
  secrets: {
    name: string;
    sealed: Buffer;
  };
}

/** The database, or a transaction on it. */
export type Db = Kysely<Tables>;
