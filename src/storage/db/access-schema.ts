import type { Generated, GeneratedAlways } from 'kysely';

/**
 * The columns of a row that belongs to an app or a machine. Exactly one of `app_id` and `machine_id` is set, and
 * `target_id` is generated from it.
 */
export interface TargetColumns {
  app_id: string | null;
  machine_id: string | null;
  target_id: GeneratedAlways<string>;
  created_at: Generated<Date>;
}

/** The tables for access control, sessions, custom domains and certificates. */
export interface AccessTables {
  targets: {
    id: string;
    name: string;
    kind: 'app' | 'machine';
    owner_id: string;
    parent_id: string | null;
    public: boolean;
    password: string | null;
  };
  members: TargetColumns & {
    account_id: string;
    role: 'view' | 'deploy' | 'admin';
  };
  links: TargetColumns & {
    id: string;
    hash: string;
    fingerprint: string;
    label: string;
    uses: Generated<number>;
    max_uses: number | null;
    expires_at: Date;
  };
  sessions: {
    id: string;
    account_id: string;
    fingerprint: string;
    browser: string;
    address: string;
    expires_at: Date;
    created_at: Generated<Date>;
  };
  logins: {
    hash: string;
    fingerprint: string | null;
    code: string | null;
    browser: string | null;
    address: string | null;
    site: string | null;
    scopes: string[] | null;
    expires_at: Date;
  };
  domains: TargetColumns & {
    id: Generated<string>;
    host: string;
    path: string;
    owner_id: string;
    mode: 'serve' | 'main' | 'redirect';
    keep_path: boolean;
    proved_at: Date | null;
    points: Generated<'here' | 'elsewhere' | 'nowhere'>;
    check_at: Generated<Date>;
  };
  certificates: {
    directory: string;
    name: string;
    owner_id: string | null;
    ordered_at: Date | null;
    chain: string | null;
    key: Buffer | null;
    issued_at: Date | null;
    expires_at: Date | null;
    renew_at: Date | null;
    check_at: Date | null;
    order_url: string | null;
    order_key: Buffer | null;
    failures: Generated<number>;
    error: string | null;
    retry_at: Date | null;
    limited: Generated<boolean>;
  };
  challenges: {
    token: string;
    kind: 'http-01' | 'dns-01';
    host: string;
    answer: string;
    expires_at: Date;
  };
}
