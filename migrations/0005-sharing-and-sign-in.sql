-- An scrypt hash. With one, something that is not public also opens to whoever knows the password.
alter table apps add password text, add check (password is null or not public);
alter table machines add password text, add check (password is null or not public);

-- Everything that has a name and can be shared.
create view targets as
  select id, name, 'app' as kind, owner_id, parent_id, public, password from apps
  union all
  select id, name, 'machine', owner_id, null, public, password from machines where name is not null;

create table members (
  app_id uuid references apps on delete cascade,
  machine_id uuid references machines on delete cascade,
  target_id uuid generated always as (coalesce(app_id, machine_id)) stored,
  account_id uuid not null references accounts on delete cascade,
  role text not null check (role in ('view', 'deploy', 'admin')),
  created_at timestamptz not null default now(),
  primary key (target_id, account_id),
  check (num_nonnulls(app_id, machine_id) = 1)
);
create index on members (account_id);

create table links (
  id text primary key,
  hash text not null unique,
  app_id uuid references apps on delete cascade,
  machine_id uuid references machines on delete cascade,
  target_id uuid not null generated always as (coalesce(app_id, machine_id)) stored,
  -- A link dies with the key that made it.
  fingerprint text not null references keys on delete cascade,
  label text not null,
  uses integer not null default 0,
  max_uses integer,
  expires_at timestamptz not null,
  created_at timestamptz not null default now(),
  check (num_nonnulls(app_id, machine_id) = 1)
);
create index on links (target_id);

-- With an app, the key can deploy that and do nothing else.
alter table keys add app_id uuid references apps on delete cascade;
alter table join_codes add app_id uuid references apps on delete cascade;

-- A browser that is signed in. It is signed out with the key that let it in.
create table sessions (
  id text primary key,
  account_id uuid not null references accounts on delete cascade,
  fingerprint text not null references keys on delete cascade,
  browser text not null,
  address text not null,
  expires_at timestamptz not null,
  created_at timestamptz not null default now()
);
create index on sessions (account_id);

-- A sign-in under way. Whoever has the secret behind the hash gets a session, once a key has approved.
create table logins (
  hash text primary key,
  fingerprint text references keys on delete cascade,
  -- These are set when it was the browser that asked.
  code text unique,
  browser text,
  address text,
  site text,
  expires_at timestamptz not null
);

create trigger announce after insert or update or delete on members
  for each row execute function announce('access', 'target_id');
create trigger announce after delete on links for each row execute function announce('access', 'target_id');
create trigger announce after delete on sessions for each row execute function announce('account', 'account_id');
create trigger announce_handle after update of handle on accounts
  for each row execute function announce('account', 'id');
create trigger announce_password after update of password on apps for each row execute function announce('app', 'id');
create trigger announce_password after update of password on machines
  for each row execute function announce('machine', 'id');
