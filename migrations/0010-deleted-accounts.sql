-- The ledger is append-only, so a deleted account keeps its row, under a handle that nobody can choose.
alter table accounts
  add deleted_at timestamptz,
  -- When the last of its things went. Until then, any server carries on removing them.
  add emptied_at timestamptz;
create index on accounts (id) where deleted_at is not null and emptied_at is null;

-- The keys of deleted accounts, so that signing up again is not a way to shed a debt, a tier or a lock.
create table former_keys (
  fingerprint text primary key,
  account_id uuid not null references accounts
);

-- Work that began before a deletion must not leave something behind after it. The row lock makes the two take turns,
-- since a deletion changes the handle. The argument is the column that holds the account's id.
create function refuse_deleted() returns trigger language plpgsql as $$
begin
  if (select deleted_at from accounts where id = (to_jsonb(new) ->> tg_argv[0])::uuid for key share) is not null then
    raise exception 'a deleted account can have no new row in %', tg_table_name;
  end if;
  return new;
end $$;

do $$
declare
  owned text;
begin
  foreach owned in array array['names', 'apps', 'machines', 'snapshots', 'images', 'domains'] loop
    execute format('create trigger refuse_deleted before insert on %I for each row execute function refuse_deleted(owner_id)', owned);
  end loop;
  foreach owned in array array[
    'keys', 'join_codes', 'tokens', 'sessions', 'members', 'budgets', 'provider_keys', 'stored_upstream', 'pieces', 'webhooks'
  ] loop
    execute format('create trigger refuse_deleted before insert on %I for each row execute function refuse_deleted(account_id)', owned);
  end loop;
end $$;
