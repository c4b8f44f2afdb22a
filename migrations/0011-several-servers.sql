-- The servers that share this database. Each renews its row every second, and deletes it when it stops.
create table servers (
  address text primary key,
  role text not null check (role in ('main', 'standby', 'front')),
  hostname text not null,
  version text not null,
  started_at timestamptz not null default now(),
  seen_at timestamptz not null default now()
);

-- For budgets with a limit on calls a minute: by subject, pairs of a second and the calls that began in it.
alter table balances add column starts jsonb not null default '{}';
