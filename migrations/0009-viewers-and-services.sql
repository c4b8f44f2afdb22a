alter table apps
  -- How many times each of its files can be fetched.
  add downloads integer check (downloads > 0),
  add kv boolean not null default false,
  add kv_read text not null default 'visitors' check (kv_read in ('visitors', 'members', 'deployers')),
  add kv_write text not null default 'deployers' check (kv_write in ('visitors', 'members', 'deployers')),
  add proxy boolean not null default false,
  add stats text not null default 'off' check (stats in ('off', 'on', 'public'));

-- The routes of its berth.json.
alter table releases add proxy jsonb;

create table downloads (
  app_id uuid not null references apps on delete cascade,
  hash text not null,
  taken integer not null,
  primary key (app_id, hash)
);

create table kv (
  app_id uuid not null references apps on delete cascade,
  key text collate "C" not null,
  -- JSON, as it was sent.
  value text not null,
  -- New at each write, so a key that is removed and made again never has its old one.
  version text not null,
  updated_at timestamptz not null default now(),
  primary key (app_id, key)
);

-- Its row is also the lock that a store's writes take turns on.
create table kv_totals (
  app_id uuid primary key references apps on delete cascade,
  keys integer not null default 0,
  bytes bigint not null default 0
);

create table proxy_secrets (
  app_id uuid not null references apps on delete cascade,
  key text not null,
  -- The only ones that it is sent to.
  origins text[] not null,
  -- Encrypted with BERTH_SECRET.
  sealed bytea not null,
  updated_at timestamptz not null default now(),
  primary key (app_id, key)
);

create table visit_counts (
  app_id uuid not null references apps on delete cascade,
  day date not null,
  kind text not null check (kind in ('total', 'page', 'referrer')),
  -- A path or a host. The total has none.
  name text not null,
  views bigint not null,
  visits bigint not null,
  primary key (app_id, day, kind, name)
);
create index on visit_counts (day);

-- Setting a download limit, even to the same number, starts its counts again.
create function forget_downloads() returns trigger language plpgsql as $$
begin
  delete from downloads where app_id = new.id;
  return null;
end $$;
create trigger forget_downloads after update of downloads on apps for each row execute function forget_downloads();

create trigger announce_services after update of downloads, kv, kv_read, kv_write, proxy, stats on apps
  for each row execute function announce('app', 'id');
create trigger announce after insert or update or delete on proxy_secrets
  for each row execute function announce('app', 'app_id');
