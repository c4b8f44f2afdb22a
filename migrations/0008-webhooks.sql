create table webhooks (
  id text primary key,
  account_id uuid not null references accounts on delete cascade,
  -- Both are encrypted with BERTH_SECRET, since a URL often holds a secret of the receiver's.
  url bytea not null,
  secret bytea not null,
  -- The part of the URL that is shown again.
  origin text not null,
  -- Types such as 'deploy.live', and groups such as 'deploy'. With null, all of them.
  events text[],
  -- An app or machine. No foreign key: the news of its removal is sent after it has gone.
  only_id uuid,
  created_at timestamptz not null default now()
);
create index on webhooks (account_id);

-- The queue and the log in one. The id is sent as webhook-id.
create table webhook_deliveries (
  id text primary key default 'msg_' || replace(gen_random_uuid()::text, '-', ''),
  position bigint generated always as identity,
  webhook_id text not null references webhooks on delete cascade,
  type text not null,
  data json not null,
  state text not null default 'pending' check (state in ('pending', 'sending', 'delivered', 'failed')),
  -- While it is being sent, the time after which its server counts as dead.
  due_at timestamptz default clock_timestamp(),
  attempts integer not null default 0,
  -- These three are of the last attempt that ended.
  attempted_at timestamptz,
  status integer,
  error text,
  created_at timestamptz not null default clock_timestamp(),
  check ((state in ('pending', 'sending')) = (due_at is not null))
);
create index on webhook_deliveries (webhook_id, position);
create index on webhook_deliveries (due_at) where due_at is not null;

-- What a webhook was last told about a budget, so that it hears once of something that happens at every call.
create table webhook_notices (
  webhook_id text not null references webhooks on delete cascade,
  about text not null,
  mark text not null,
  at timestamptz not null default now(),
  primary key (webhook_id, about)
);

-- Queues an event for each of an account's webhooks that wants it. `targets` are the ids that only_id may name. With
-- `once_about`, a webhook that has already had `once_mark` about that is passed over.
create function queue_event(
  account uuid, targets uuid[], event text, payload json, once_about text default null, once_mark text default null
) returns void language plpgsql as $$
declare
  hook text;
begin
  -- Without the row lock, a webhook removed at this moment would fail the insert, and with it someone's deploy.
  for hook in
    select w.id from webhooks w join accounts a on a.id = w.account_id
    where w.account_id = account and a.locked_at is null
      and (w.events is null or w.events && array[event, split_part(event, '.', 1)])
      and (w.only_id is null or w.only_id = any(targets))
    order by w.id for key share of w
  loop
    if once_about is not null then
      insert into webhook_notices as told (webhook_id, about, mark) values (hook, once_about, once_mark)
        on conflict (webhook_id, about) do update set mark = once_mark, at = now() where told.mark <> once_mark;
      continue when not found;
    end if;
    insert into webhook_deliveries (webhook_id, type, data) values (hook, event, payload);
  end loop;
end $$;

-- A release's error is left out: it can quote what a build made, and so a variable's value.
create function queue_release_event(app apps, made releases, event text, more jsonb) returns void language plpgsql as $$
begin
  if not exists (select from webhooks where account_id = app.owner_id) then return; end if;
  perform queue_event(app.owner_id, array[app.id, app.parent_id], event, (jsonb_build_object(
    'id', app.id, 'name', app.name, 'previewOf', (select name from apps where id = app.parent_id),
    'release', made.number, 'commit', made.commit, 'branch', made.branch, 'subject', left(made.subject, 200),
    'cause', made.cause) || more)::json);
end $$;

create function deploy_ended() returns trigger language plpgsql as $$
begin
  perform queue_release_event(apps, new, case new.state when 'ready' then 'deploy.live' else 'deploy.failed' end, '{}')
    from apps where id = new.app_id;
  return null;
end $$;
create trigger queue_event after update of state on releases
  for each row when (old.state = 'deploying' and new.state <> 'deploying') execute function deploy_ended();

-- A deploy makes its release live before it marks it ready, so a switch to one that is ready already is a rollback.
create function live_release_changed() returns trigger language plpgsql as $$
begin
  perform queue_release_event(new, releases, 'deploy.rolled_back', jsonb_build_object('fromRelease', old.live_release))
    from releases where app_id = new.id and number = new.live_release and state = 'ready';
  return null;
end $$;
create trigger queue_event after update of live_release on apps
  for each row when (old.live_release <> new.live_release) execute function live_release_changed();

create function queue_machine_event(machine machines, event text, more jsonb) returns void language plpgsql as $$
begin
  perform queue_event(machine.owner_id, array[machine.id], event, (jsonb_build_object(
    'id', machine.id, 'name', machine.name, 'image', machine.image_name, 'cpus', machine.cpus,
    'memoryMib', machine.memory_mib, 'diskMib', machine.disk_mib, 'tags', machine.tags) || more)::json);
end $$;

-- A removal counts from when it is decided: it cannot be undone, and only then does the row show whether the machine
-- was ever finished. One that was not has no events, and nor has one without a name.
create function machine_changed() returns trigger language plpgsql as $$
begin
  if old.wanted = 'creating' and new.wanted = 'removing' then return null; end if;
  perform queue_machine_event(new, case
    when old.wanted = 'creating' then 'machine.created'
    when new.wanted = 'running' then 'machine.started'
    when new.wanted = 'stopped' then 'machine.stopped'
    else 'machine.removed' end, '{}');
  return null;
end $$;
create trigger queue_event after update of wanted on machines
  for each row when (new.name is not null and old.wanted not in (new.wanted, 'removing'))
  execute function machine_changed();

create trigger announce after insert on webhooks for each row execute function announce('webhook', 'id');
-- Also when one goes back to waiting, since the server that put it there may not live to try it again.
create trigger announce after insert or update of state on webhook_deliveries
  for each row when (new.state = 'pending') execute function announce('delivery', 'webhook_id');
