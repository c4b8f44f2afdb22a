-- A host, or a path under one, that leads to an app or machine. Until it is proved it is only a claim.
create table domains (
  id uuid primary key default gen_random_uuid(),
  host text not null,
  -- Empty, or such as '/docs'.
  path text not null,
  owner_id uuid not null references accounts,
  app_id uuid references apps on delete cascade,
  machine_id uuid references machines on delete cascade,
  target_id uuid not null generated always as (coalesce(app_id, machine_id)) stored,
  mode text not null check (mode in ('serve', 'main', 'redirect')),
  keep_path boolean not null,
  -- All of a host's proved rows have one owner.
  proved_at timestamptz,
  -- Where DNS last sent the host.
  points text not null default 'nowhere' check (points in ('here', 'elsewhere', 'nowhere')),
  check_at timestamptz not null default now(),
  created_at timestamptz not null default now(),
  unique (host, owner_id, path),
  check (num_nonnulls(app_id, machine_id) = 1)
);
create index on domains (target_id);
create index on domains (owner_id);
create index on domains (check_at);
create unique index on domains (target_id) where mode = 'main';

-- What one ACME directory has issued for a name, or is being asked to. '*.DOMAIN' also covers DOMAIN.
create table certificates (
  directory text not null,
  name text not null,
  -- For a subdomain: whose allowance its first order came out of, and when.
  owner_id uuid,
  ordered_at timestamptz,
  chain text,
  -- Both keys are encrypted with BERTH_SECRET.
  key bytea,
  issued_at timestamptz,
  expires_at timestamptz,
  renew_at timestamptz,
  -- When to ask the CA again for its renewal window.
  check_at timestamptz,
  -- An order that a restart can carry on with.
  order_url text,
  order_key bytea,
  failures integer not null default 0,
  error text,
  retry_at timestamptz,
  -- Whether it was the CA that set retry_at, in which case nothing brings it forward.
  limited boolean not null default false,
  primary key (directory, name)
);

-- Answers that the CA is about to ask for, at whichever server it reaches.
create table challenges (
  token text primary key,
  kind text not null check (kind in ('http-01', 'dns-01')),
  host text not null,
  answer text not null,
  expires_at timestamptz not null
);

create trigger announce after insert or delete or update of mode, keep_path, proved_at, points on domains
  for each row execute function announce('domain', 'target_id');
create trigger announce after delete or update of chain, retry_at on certificates
  for each row execute function announce('certificate', 'name');
create trigger announce after insert or update or delete on challenges
  for each row execute function announce('challenge', 'token');
