-- It owns the sites that are published without an account. It has no key, and no one can take its handle.
insert into accounts (id, handle) values ('00000000-0000-0000-0000-000000000000', '(anonymous)');

alter table apps
  -- Whether a tree with no index.html is shown as it is, and not refused.
  add viewer boolean not null default false,
  -- From a rollback until new code is next deployed.
  add rolled_back boolean not null default false,
  add labels text[] not null default '{}',
  add expires_at timestamptz,
  -- An administrator's reason for taking it down.
  add takedown text,
  -- For a site with no account: the hash of the token that changes, removes or claims it.
  add claim_hash text unique;
alter table machines add takedown text;

alter table tiers add storage_mib integer not null default 20480;

alter table tokens
  add app_id uuid references apps on delete cascade,
  -- A token dies with the token that made it.
  add parent_id text references tokens on delete cascade;

-- With scopes, it is a program that is asking, and it gets a token in place of a session.
alter table logins add scopes text[];

-- File contents that have been sent ahead of a publish, in whole or in part.
create table pieces (
  -- The account's id, followed by the app's if the sender is limited to one.
  holder text not null,
  hash text not null,
  account_id uuid not null references accounts on delete cascade,
  size bigint not null,
  touched_at timestamptz not null default now(),
  primary key (holder, hash)
);
create index on pieces (account_id);
create index on pieces (touched_at);

-- An HTTP call that can be polled, or repeated with the same Idempotency-Key.
create table operations (
  id text primary key,
  -- The token that made the call, or the network that an anonymous one came from.
  holder text not null,
  -- Its account, or that network.
  payer text not null,
  key text,
  -- A digest of the call, which a repeat must match.
  request text not null,
  -- Its HTTP answer, encrypted with BERTH_SECRET. There is none while it runs.
  answer bytea,
  created_at timestamptz not null default now(),
  unique (holder, key)
);
create index on operations (created_at);
create index on operations (payer);

create table reports (
  id text primary key,
  app_id uuid references apps on delete cascade,
  machine_id uuid references machines on delete cascade,
  target_id uuid not null generated always as (coalesce(app_id, machine_id)) stored,
  url text not null,
  reason text not null,
  address text not null,
  created_at timestamptz not null default now(),
  -- A second report from one address replaces the first.
  unique (target_id, address),
  check (num_nonnulls(app_id, machine_id) = 1)
);

create trigger announce_serving after update of owner_id, expires_at, takedown on apps
  for each row execute function announce('app', 'id');
create trigger announce_serving after update of takedown on machines
  for each row execute function announce('machine', 'id');
create trigger announce_owner after update of owner_id on apps for each row execute function announce('access', 'id');
-- Its own URL goes with it.
create trigger announce after delete on releases
  for each row when (old.manifest is not null) execute function announce('app', 'app_id');
