-- What one account's machines may add up to, running or not.
create table tiers (
  name text primary key,
  machines integer not null,
  cpus integer not null,
  memory_mib integer not null,
  disk_mib integer not null
);
insert into tiers values ('default', 10, 20, 16384, 204800);
alter table accounts add tier text not null default 'default' references tiers;

-- image and kit are hashes of image tars: the one under the disk, and the base whose kernel and tools it uses.
create table machines (
  id uuid primary key,
  -- A throwaway machine has no name.
  name text unique references names,
  -- Whether the name is held for its owner afterwards.
  hold_name boolean not null,
  owner_id uuid not null references accounts,
  fingerprint text not null,
  wanted text not null check (wanted in ('creating', 'running', 'stopped', 'removing')),
  runtime text not null,
  image text not null,
  image_name text not null,
  kit text not null,
  cpus integer not null,
  memory_mib integer not null,
  disk_mib integer not null,
  -- A JSON object, encrypted with BERTH_SECRET.
  env bytea not null,
  tags text[] not null default '{}',
  repository_id uuid references apps on delete set null,
  public boolean not null default false,
  port integer not null default 8080,
  created_at timestamptz not null default now()
);
create index on machines (owner_id);

-- A copy of a machine's disk. One that is not ready is being made or removed.
create table snapshots (
  id uuid primary key,
  owner_id uuid not null references accounts,
  name text not null,
  ready boolean not null default false,
  machine_name text not null,
  runtime text not null,
  image text not null,
  image_name text not null,
  kit text not null,
  cpus integer not null,
  memory_mib integer not null,
  disk_mib integer not null,
  env bytea not null,
  used_mib integer not null,
  created_at timestamptz not null default now(),
  unique (owner_id, name)
);

create table images (
  owner_id uuid not null references accounts,
  name text not null,
  hash text not null,
  env jsonb not null,
  used_mib integer not null,
  created_at timestamptz not null default now(),
  primary key (owner_id, name)
);

create table tokens (
  id text primary key,
  hash text not null unique,
  account_id uuid not null references accounts on delete cascade,
  -- A token dies with the key that made it.
  fingerprint text not null references keys on delete cascade,
  scopes text[] not null,
  label text not null,
  expires_at timestamptz not null,
  created_at timestamptz not null default now()
);
create index on tokens (account_id);

create trigger announce after insert or delete or update of name, public, port on machines
  for each row execute function announce('machine', 'id');
create trigger announce after delete on tokens
  for each row execute function announce('account', 'account_id');
