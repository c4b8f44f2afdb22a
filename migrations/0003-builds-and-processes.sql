alter table apps
  -- A preview is an app of its own, which deploys one branch of its parent's repository.
  add parent_id uuid references apps on delete cascade,
  add public boolean not null default true,
  -- Whether every other branch that is pushed gets a preview.
  add previews boolean not null default false,
  -- Seconds without a request after which its processes are stopped until the next.
  add sleep_after integer,
  add stopped boolean not null default false,
  -- A JSON object, encrypted with BERTH_SECRET. The next release takes a copy.
  add env bytea,
  -- A volume is a folder under one driver and a disk under another, so an app with one keeps to the driver that made it.
  add volume_runtime text,
  add volume_mib integer not null default 0;
create unique index on apps (parent_id, branch);

alter table releases
  add cause text not null default 'code' check (cause in ('code', 'variables')),
  -- Whether a build made it, and so whether its variables went into it.
  add built boolean not null default false,
  -- For a release with processes, in place of a manifest: the hash of a tar of /app, perhaps compressed with zstd.
  add bundle text,
  -- The hash of the base image that it was built on, and runs on.
  add image text,
  -- Its processes, health path, size and volume.
  add spec jsonb,
  add env bytea,
  drop constraint releases_check,
  add check ((state = 'ready') = (manifest is not null or bundle is not null));

-- Lines of the streams 'deploy' and 'build' last as long as their release. Those of 'run' make way for newer ones.
alter table logs add stream text not null default 'deploy' check (stream in ('deploy', 'build', 'run'));
create index on logs (app_id, id) where stream = 'run';

-- A machine that builds or runs a release has no name, and can be thrown away at any time.
alter table machines
  add purpose text not null default 'own' check (purpose in ('own', 'build', 'app')),
  -- No foreign key: the row must last until the machine's files have gone.
  add app_id uuid,
  add volume_mib integer not null default 0,
  add check ((purpose = 'own') = (app_id is null));

create or replace trigger announce after insert or delete or update of name, spa, live_release, public on apps
  for each row execute function announce('app', 'id');
