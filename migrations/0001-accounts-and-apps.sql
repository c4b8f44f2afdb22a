create table accounts (
  id uuid primary key default gen_random_uuid(),
  handle text not null unique,
  admin boolean not null default false,
  locked_at timestamptz,
  created_at timestamptz not null default now()
);

create table keys (
  fingerprint text primary key,
  account_id uuid not null references accounts on delete cascade,
  type text not null,
  public_key text not null,
  label text not null default '',
  created_at timestamptz not null default now(),
  used_at timestamptz
);
create index on keys (account_id);

-- A code of kind 'key' adds a key to account_id. The others make an account.
create table join_codes (
  hash text primary key,
  kind text not null check (kind in ('invite', 'admin', 'key')),
  account_id uuid references accounts on delete cascade,
  -- When set, only this key can use the code.
  fingerprint text,
  label text not null default '',
  -- A code dies with the key that made it.
  made_by text references keys on delete cascade,
  expires_at timestamptz not null,
  check ((kind = 'key') = (account_id is not null))
);

-- One space of names for everything with a subdomain. A row with held_until is no longer in use.
create table names (
  name text primary key,
  owner_id uuid not null references accounts,
  held_until timestamptz
);
create index on names (owner_id);

create table apps (
  id uuid primary key,
  name text not null unique references names,
  owner_id uuid not null references accounts,
  branch text,
  dir text not null default '',
  spa boolean not null default false,
  live_release integer,
  -- Raised by each deploy and rollback. A deploy switches only if it still has the number it started with.
  generation integer not null default 0,
  repository_bytes bigint not null default 0,
  created_at timestamptz not null default now()
);
create index on apps (owner_id);

create table releases (
  app_id uuid not null references apps on delete cascade,
  number integer not null,
  commit text not null,
  branch text not null,
  dir text not null,
  subject text not null,
  state text not null check (state in ('deploying', 'ready', 'failed')),
  -- The hash of the manifest's top folder.
  manifest text,
  files integer,
  bytes bigint,
  error text,
  fingerprint text not null,
  created_at timestamptz not null default now(),
  primary key (app_id, number),
  check ((state = 'ready') = (manifest is not null))
);
create index on releases (app_id) where state = 'deploying';
alter table apps add foreign key (id, live_release) references releases (app_id, number);

create table logs (
  id bigint generated always as identity primary key,
  app_id uuid not null references apps on delete cascade,
  release integer,
  source text not null,
  line text not null,
  at timestamptz not null default now()
);
create index on logs (app_id, id);

-- No foreign keys: the trail outlives what it describes.
create table audit (
  id bigint generated always as identity primary key,
  at timestamptz not null default now(),
  account_id uuid,
  handle text not null,
  fingerprint text not null,
  address text not null,
  action text not null,
  target text not null,
  outcome text not null
);
create index on audit (account_id, id);

-- The server's own keys, encrypted with BERTH_SECRET.
create table secrets (
  name text primary key,
  sealed bytea not null
);

-- Tells every server that something changed. Arguments: the topic, and the column that holds the id.
create function announce() returns trigger language plpgsql as $$
begin
  perform pg_notify('berth', tg_argv[0] || ' ' || (to_jsonb(coalesce(new, old)) ->> tg_argv[1]));
  return null;
end $$;

create trigger announce after insert or delete or update of name, spa, live_release on apps
  for each row execute function announce('app', 'id');
create trigger announce after delete or update of locked_at on accounts
  for each row execute function announce('account', 'id');
create trigger announce after delete or update of account_id on keys
  for each row execute function announce('account', 'account_id');
create trigger announce after insert on logs
  for each row execute function announce('logs', 'app_id');
