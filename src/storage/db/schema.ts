import type { Generated, Kysely } from 'kysely';
import type { Runtime } from '../../config/config.js';
import type { ServerRole } from '../../config/peer-config.js';
import type { AccessTables } from './access-schema.js';
import type { ApiTables } from './api-schema.js';
import type { LlmTables } from './llm-schema.js';
import type { ProxyRoute, ServiceColumns, ServiceTables } from './services-schema.js';
import type { WebhookTables } from './webhook-schema.js';

/** How a release with processes is run. */
export interface ProcessSpec {
  /** The command line of each process by name, as in a Procfile. */
  processes: Record<string, string>;
  health: string | null;
  /** The machine size. The server's default applies to any missing field. */
  size: { cpus?: number; memoryMib?: number; diskMib?: number };
  /** The size of the /data volume, or 0 for no volume. */
  volumeMib: number;
  /** The environment variables that the release's tools need. The app's own variables override them. */
  variables: Record<string, string>;
}

/** The columns that machines and snapshots share. */
interface DiskColumns {
  id: string;
  owner_id: string;
  runtime: Runtime;
  image: string;
  image_name: string;
  /** The boot image. */
  kit: string;
  cpus: number;
  memory_mib: number;
  disk_mib: number;
  env: Buffer;
  created_at: Generated<Date>;
}

/** The tables as of the latest migration. `bigint` columns are returned as strings. */
export interface Tables extends LlmTables, AccessTables, ApiTables, WebhookTables, ServiceTables {
  servers: {
    address: string;
    role: ServerRole;
    hostname: string;
    version: string;
    started_at: Generated<Date>;
    seen_at: Generated<Date>;
  };
  accounts: {
    id: Generated<string>;
    handle: string;
    admin: Generated<boolean>;
    locked_at: Date | null;
    tier: Generated<string>;
    created_at: Generated<Date>;
    deleted_at: Date | null;
    emptied_at: Date | null;
  };
  former_keys: {
    fingerprint: string;
    account_id: string;
  };
  keys: {
    fingerprint: string;
    account_id: string;
    type: string;
    public_key: string;
    label: Generated<string>;
    created_at: Generated<Date>;
    used_at: Date | null;
    app_id: string | null;
  };
  join_codes: {
    hash: string;
    kind: 'invite' | 'admin' | 'key';
    account_id: string | null;
    fingerprint: string | null;
    label: Generated<string>;
    made_by: string | null;
    app_id: string | null;
    expires_at: Date;
  };
  names: {
    name: string;
    owner_id: string;
    /** Set while the name is unused but still reserved for its previous owner. Null while it is in use. */
    held_until: Date | null;
  };
  apps: ServiceColumns & {
    id: string;
    name: string;
    owner_id: string;
    branch: string | null;
    dir: Generated<string>;
    spa: Generated<boolean>;
    live_release: number | null;
    /** Counts deploys and rollbacks, so that a deploy can detect that another has started since. */
    generation: Generated<number>;
    repository_bytes: Generated<string>;
    parent_id: string | null;
    public: Generated<boolean>;
    password: string | null;
    previews: Generated<boolean>;
    /** The seconds without a request after which the app sleeps, or null if it never does. */
    sleep_after: number | null;
    /** The number of machines that run the `web` process. */
    web: Generated<number>;
    stopped: Generated<boolean>;
    env: Buffer | null;
    llm: Generated<boolean>;
    llm_builds: Generated<boolean>;
    llm_previews: Generated<boolean>;
    billed_to: string;
    viewer: Generated<boolean>;
    rolled_back: Generated<boolean>;
    labels: Generated<string[]>;
    expires_at: Date | null;
    /** The reason that an administrator took the app offline, or null. */
    takedown: string | null;
    /** The hash of the claim token. Set only for a site that was published without an account. */
    claim_hash: string | null;
    volume_runtime: Runtime | null;
    volume_mib: Generated<number>;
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
    /** The hash of a static site's manifest. Null for an app with processes. */
    manifest: string | null;
    cause: Generated<'code' | 'variables'>;
    built: Generated<boolean>;
    /** The hash of the archive of an app's files. Null for a static site. */
    bundle: string | null;
    image: string | null;
    spec: ProcessSpec | null;
    proxy: Record<string, ProxyRoute> | null;
    env: Buffer | null;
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
    stream: 'deploy' | 'build' | 'run';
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
  tiers: {
    name: string;
    machines: number;
    cpus: number;
    memory_mib: number;
    disk_mib: number;
    storage_mib: number;
    credit: string;
  };
  machines: DiskColumns & {
    name: string | null;
    hold_name: boolean;
    takedown: string | null;
    fingerprint: string;
    wanted: 'creating' | 'running' | 'stopped' | 'removing';
    tags: Generated<string[]>;
    repository_id: string | null;
    public: Generated<boolean>;
    password: string | null;
    port: Generated<number>;
    purpose: Generated<'own' | 'build' | 'app'>;
    llm: Generated<boolean>;
    billed_to: string | null;
    app_id: string | null;
    volume_mib: Generated<number>;
  };
  snapshots: DiskColumns & {
    name: string;
    ready: Generated<boolean>;
    machine_name: string;
    used_mib: number;
  };
  images: {
    owner_id: string;
    name: string;
    hash: string;
    env: Record<string, string>;
    used_mib: number;
    created_at: Generated<Date>;
  };
  tokens: {
    id: string;
    hash: string;
    account_id: string;
    fingerprint: string;
    scopes: string[];
    app_id: string | null;
    parent_id: string | null;
    label: string;
    expires_at: Date;
    created_at: Generated<Date>;
  };
  secrets: {
    name: string;
    sealed: Buffer;
  };
}

/** The database, or a transaction on it. */
export type Db = Kysely<Tables>;
