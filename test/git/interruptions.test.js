import { randomBytes } from 'node:crypto';
import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { holdDeployLock, holdDeploys } from '../support/hold.js';
import { must, until } from '../support/run.js';
import { startServer } from '../support/server.js';
import { createUser } from '../support/user.js';

const server = await startServer(t);
const user = await createUser(server, 'alice');
const interrupt = (push) => process.kill(-push.child.pid, 'SIGINT');

t.test('deploys of one site queue, the last commit ends up live, and other sites do not wait', async (t) => {
  const site = await user.site('queue', { 'index.html': 'first' });
  const hold = await holdDeployLock(server, 'queue');
  const pushes = [];
  for (const content of ['a', 'b']) {
    await site.commit({ 'index.html': content });
    pushes.push(site.startPush());
    await until(() => pushes.at(-1).stderr().includes('Waiting for the deploy before'));
  }
  await user.site('bystander', { 'index.html': 'unhindered' });
  t.equal(await server.text('queue'), 'first');
  await hold.release();
  for (const push of pushes) t.equal((await push.done).status, 0);
  t.equal(await server.text('queue'), 'b');
});

t.test('Ctrl-C during the upload stores nothing, and the next push works', async (t) => {
  const site = await user.site('upload', { 'index.html': 'old' });
  const [{ id }] = await server.sql("select id from apps where name = 'upload'");
  const incoming = () =>
    readdirSync(join(server.data, `storage/repositories/${id}.git/objects`)).some((name) => name.includes('incoming'));
  await site.commit({ 'index.html': 'new', 'big.bin': randomBytes(20e6) });
  // The pipe passes the first megabyte and then stalls.
  const stalling = `f() { { dd bs=4096 count=250 2>/dev/null; sleep 600; } | ${user.env.GIT_SSH_COMMAND} "$@"; }; f`;
  const push = site.startPush({ GIT_SSH_COMMAND: stalling, GIT_SSH_VARIANT: 'ssh' });
  await until(incoming);
  interrupt(push);
  await until(() => !incoming());
  t.equal(await server.text('upload'), 'old');
  await must(site.push());
  t.equal(await server.text('upload'), 'new');
});

t.test('Ctrl-C during the deploy keeps the old release, and the same commit can be deployed again', async (t) => {
  const site = await user.site('cancelled', { 'index.html': 'old' });
  await site.commit({ 'index.html': 'new' });
  const hold = await holdDeploys(server, 'cancelled');
  const push = site.startPush();
  await hold.reached();
  interrupt(push);
  await push.done;
  await must(user.ssh('whoami'));
  await hold.release();
  await until(async () => (await user.json('releases cancelled'))[0].state === 'failed');
  t.equal(await server.text('cancelled'), 'old');
  t.match(await site.push(), { status: 1, stderr: /deploy cancelled/ });
  await must(user.ssh('deploy cancelled'));
  t.equal(await server.text('cancelled'), 'new');
});

t.test('a deploy does not go live if a rollback happens while it runs', async (t) => {
  const site = await user.site('overtaken', { 'index.html': 'old' });
  await site.commit({ 'index.html': 'new' });
  // A rollback increments the app's generation. This trigger does the same just as the release is created.
  await server.sql(`create function overtake() returns trigger language plpgsql as
    $$ begin update apps set generation = generation + 1 where id = new.app_id; return null; end $$;
    create trigger overtake after insert on releases for each row execute function overtake()`);
  t.match(await site.push(), { status: 1, stderr: /did not go live/ });
  await server.sql('drop function overtake cascade');
  t.equal(await server.text('overtaken'), 'old');
});

t.test('after kill -9 in a deploy, the server comes back with the old release and a free lock', async (t) => {
  const site = await user.site('crash', { 'index.html': 'old' });
  await site.commit({ 'index.html': 'new' });
  const blocker = await server.connect();
  await server.sql(`create function stall() returns trigger language plpgsql as $$ begin perform pg_advisory_lock(7); return new; end $$;
    create trigger stall before update of live_release on apps for each row execute function stall()`);
  await blocker.query('select pg_advisory_lock(7)');
  const push = site.startPush();
  await until(
    async () => (await server.sql("select 1 from pg_locks where locktype = 'advisory' and not granted")).length > 0,
  );
  const [{ pid }] = await server.sql("select pid from pg_locks where locktype = 'advisory' and not granted");
  server.running.child.kill('SIGKILL');
  t.not((await push.done).status, 0);

  await server.start();
  t.throws(() => process.kill(pid, 0), 'the old Postgres has gone');
  await server.sql('drop function stall cascade');
  t.equal(await server.text('crash'), 'old');
  t.match((await user.json('releases crash'))[0], { state: 'failed', error: 'The deploy was cut off.' });
  t.equal((await site.push()).status, 1);
  await must(user.ssh('deploy crash'));
  t.equal(await server.text('crash'), 'new');
});

t.test('SIGTERM lets a running push finish, and ends `logs -f` sessions', async (t) => {
  const site = await user.site('graceful', { 'index.html': 'old' });
  const follower = user.start('logs graceful -f');
  await until(follower.stdout);
  await site.commit({ 'index.html': 'new' });
  const hold = await holdDeploys(server, 'graceful');
  const push = site.startPush();
  await hold.reached();
  const stopped = server.stop();
  t.equal((await follower.done).status, 0);
  await hold.release();
  t.equal((await push.done).status, 0);
  t.equal((await stopped).status, 0);
  t.same(server.errors(), []);
  await server.start();
  t.equal(await server.text('graceful'), 'new');
});
