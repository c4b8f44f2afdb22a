-- How many machines run the app's web process.
alter table apps add column web integer not null default 1 check (web >= 1);
