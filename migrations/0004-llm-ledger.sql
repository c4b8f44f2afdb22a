-- Money is in billionths of a dollar, and a rate is that for a million tokens.

-- The sum of an account's ledger. Whatever could change the answer to "may this call go ahead?" raises the version, and
-- a hold is taken only against the version that it was decided on.
create table balances (
  account_id uuid primary key references accounts on delete cascade,
  balance bigint not null default 0,
  version bigint not null default 0
);

-- No foreign keys but the account: an entry outlives the key, machine or token that it names.
create table ledger (
  id bigint generated always as identity primary key,
  at timestamptz not null default now(),
  account_id uuid not null references accounts,
  -- Positive for a credit, and for a call its cost with the sign turned.
  amount bigint not null,
  fingerprint text not null,
  -- Null for a credit. The rest of the columns, apart from note, are a call's.
  call_id uuid unique,
  note text not null default '',
  -- 'machine ID', for an app too, or 'token ID'; and what it was called at the time.
  source text not null default '',
  source_name text not null default '',
  provider text not null default '',
  model text not null default '',
  input bigint not null default 0,
  output bigint not null default 0,
  cache_read bigint not null default 0,
  cache_write bigint not null default 0,
  estimated boolean not null default false,
  -- Made with the account's own key for the provider, and so not charged.
  own_key boolean not null default false
);
create index on ledger (account_id, id);

create function refuse() returns trigger language plpgsql as $$
begin
  raise exception 'the table % is append-only', tg_table_name;
end $$;
create trigger append_only before update or delete or truncate on ledger execute function refuse();

-- The ledger's calls added up by day, in UTC, for budgets and reports.
create table daily_usage (
  account_id uuid not null references accounts on delete cascade,
  day date not null,
  fingerprint text not null,
  source text not null,
  source_name text not null,
  model text not null,
  calls bigint not null,
  tokens bigint not null,
  spent bigint not null,
  primary key (account_id, day, fingerprint, source, source_name, model)
);

-- A call under way. Deleting its row is what settles it, so that happens once.
create table holds (
  id uuid primary key,
  account_id uuid not null references accounts,
  amount bigint not null,
  -- The ledger entry to make if its server is not heard from again, as JSON.
  fallback jsonb not null,
  server text not null,
  expires_at timestamptz not null
);
create index on holds (account_id);

create table budgets (
  account_id uuid not null references accounts on delete cascade,
  -- 'account', 'key FINGERPRINT', or a source as in the ledger.
  subject text not null,
  daily bigint,
  monthly bigint,
  models text[],
  per_minute integer,
  primary key (account_id, subject)
);

create table providers (
  name text primary key,
  protocol text not null check (protocol in ('openai', 'anthropic')),
  url text not null,
  -- Encrypted with BERTH_SECRET.
  key bytea,
  -- Patterns for the models that go to it.
  models text[] not null
);

create table prices (
  provider text not null,
  model text not null,
  input bigint not null,
  output bigint not null,
  cache_read bigint,
  cache_write bigint,
  cache_write_long bigint,
  -- For a thousand searches.
  web_search bigint,
  -- Other rates for calls with more input tokens than long_above.
  long_above integer,
  long_input bigint,
  long_output bigint,
  -- The highest cap on output that the model takes.
  max_output integer,
  primary key (provider, model)
);

create table llm_settings (
  only_row boolean primary key default true check (only_row),
  -- In hundredths of a percent.
  markup integer not null
);
insert into llm_settings (markup) values (0);

create table provider_keys (
  account_id uuid not null references accounts on delete cascade,
  provider text not null,
  -- Encrypted with BERTH_SECRET, for the provider's URL.
  key bytea not null,
  url text not null,
  created_at timestamptz not null default now(),
  primary key (account_id, provider)
);

-- What a provider has stored for an account, under the key that all accounts share.
create table stored_upstream (
  account_id uuid not null references accounts on delete cascade,
  provider text not null,
  id text not null,
  -- The input that naming it brings into a call.
  tokens integer not null,
  created_at timestamptz not null default now(),
  primary key (account_id, provider, id)
);
create index on stored_upstream (created_at);

alter table tiers add credit bigint not null default 0;

-- With no billed_to, a machine's calls are billed to the key that made it.
alter table machines add llm boolean not null default true, add billed_to text;
alter table apps
  add llm boolean not null default true,
  add llm_builds boolean not null default false,
  add llm_previews boolean not null default false,
  add billed_to text not null default '';
update apps set llm = parent_id is null, billed_to = coalesce(
  (select fingerprint from releases where app_id = coalesce(apps.parent_id, apps.id) order by number limit 1),
  (select fingerprint from keys where account_id = owner_id order by created_at limit 1), '');

-- The argument is the column that holds the account's id.
create function raise_version() returns trigger language plpgsql as $$
begin
  update balances set version = version + 1 where account_id = (to_jsonb(coalesce(old, new)) ->> tg_argv[0])::uuid;
  return null;
end $$;
create trigger raise_version after update of locked_at on accounts for each row execute function raise_version('id');
create trigger raise_version after insert or delete or update of account_id on keys
  for each row execute function raise_version('account_id');
create trigger raise_version after insert or update or delete on budgets
  for each row execute function raise_version('account_id');

create or replace trigger announce after insert or delete or update of name, public, port, llm, billed_to on machines
  for each row execute function announce('machine', 'id');
create or replace trigger announce
  after insert or delete or update of name, spa, live_release, public, llm, llm_builds, billed_to on apps
  for each row execute function announce('app', 'id');
create trigger announce after insert or update or delete on provider_keys
  for each row execute function announce('account', 'account_id');
create trigger announce after insert or update or delete on providers for each row execute function announce('models', 'name');
create trigger announce after insert or update or delete on prices for each row execute function announce('models', 'provider');
create trigger announce after update on llm_settings for each row execute function announce('models', 'markup');
