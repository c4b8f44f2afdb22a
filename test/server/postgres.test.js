import { chmodSync, openSync, readFileSync, readlinkSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { must, run, scratch, until, utf16 } from '../support/run.js';
import { ANY_PORTS, berth, PROGRAM, startServer } from '../support/server.js';
import { createUser } from '../support/user.js';

// The path is too long for a Unix socket, and has characters that need quoting.
const data = join(scratch(), 'a folder with spaces & colons:'.padEnd(120, 'x'), 'data');
const server = await startServer(t, { BERTH_DATA: data });
const user = await createUser(server, 'alice');
await user.site('blog', { 'index.html': 'first' });
const postgresPid = () => Number(readFileSync(join(data, 'postgres/postmaster.pid'), 'utf8').split('\n')[0]);

t.test("Berth's own Postgres is private and durable", async (t) => {
  const settings = await server.sql(
    "select setting from pg_settings where name in ('fsync', 'listen_addresses', 'synchronous_commit') order by name",
  );
  t.strictSame(
    settings.map(({ setting }) => setting),
    ['on', '', 'on'],
  );
  t.same(
    ['', 'postgres', 'secret'].map((name) => statSync(join(data, name)).mode & 0o077),
    [0, 0, 0],
  );
  t.notMatch(
    `${Buffer.concat((await server.sql('select sealed from secrets')).map(({ sealed }) => sealed))}`,
    'PRIVATE KEY',
  );
});

t.test('when Postgres is killed, sites keep serving and commands work again after it restarts', async (t) => {
  const site = await user.site('news', { 'index.html': 'first' });
  await must(site.deploy({ 'index.html': 'second' }));
  await server.get('news');
  process.kill(postgresPid(), 'SIGKILL');
  t.equal((await server.get('news')).status, 200);
  await until(async () => (await user.ssh('ls')).status === 0);
  await must(site.deploy({ 'index.html': 'recovered' }));
  t.equal(await server.text('news'), 'recovered');
  await server.sql("update apps set live_release = 1 where name = 'news'");
  t.ok(
    await until(async () => (await server.text('news')) === 'first'),
    'changes made directly in the database are noticed again',
  );
});

t.test('after a power cut, a stale process id in the lock file does not prevent a start', async (t) => {
  const lock = readFileSync(join(data, 'postgres/postmaster.pid'), 'utf8').replace(/^\d+/, process.pid);
  process.kill(server.pid, 'SIGSTOP');
  process.kill(postgresPid(), 'SIGKILL');
  await server.stop('SIGKILL');
  writeFileSync(join(data, 'postgres/postmaster.pid'), lock);
  await server.start();
  t.equal(await server.text('blog'), 'first');
});

t.test('Postgres is found on the PATH, and without one the server says how to install it', async (t) => {
  const [programs] = /.*(?=\/postgres$)/.exec(readlinkSync(`/proc/${postgresPid()}/exe`));
  // Debian's folder is hidden, and mounted at a path that Berth can find only through the PATH.
  const elsewhere = scratch();
  chmodSync(elsewhere, 0o755);
  const hide = `mount --bind ${programs}/.. ${elsewhere}; mount -t tmpfs none /usr/lib/postgresql; exec "$@"`;
  const command = ['unshare', '--mount', 'sh', '-ec', hide, 'sh', process.execPath, PROGRAM, 'serve'];
  const env = { ...ANY_PORTS, BERTH_DATA: join(scratch(), 'data'), PATH: '/usr/sbin:/usr/bin' };
  t.match(await run(command[0], command.slice(1), { env }), {
    status: 1,
    stderr: /needs the programs of Postgres 14 or later.*\nRun 'berth setup'/,
  });

  const restoreLibraries = `mkdir -p ${programs}/../lib; mount --bind ${elsewhere}/lib ${programs}/../lib; exec "$@"`;
  command.splice(6, 0, 'sh', '-ec', restoreLibraries, 'sh');
  const other = await startServer(t, { ...env, PATH: `${elsewhere}/bin:${env.PATH}` }, { command });
  const pid = Number.parseInt(readFileSync(join(other.data, 'postgres/postmaster.pid'), 'utf8'), 10);
  t.equal(readlinkSync(`/proc/${pid}/exe`), `${elsewhere}/bin/postgres`);
});

t.test('BERTH_DATABASE_URL uses another Postgres, whose secrets need the same BERTH_SECRET', async (t) => {
  await server.sql('create database elsewhere');
  const folder = scratch();
  const url = `postgres://berth:hunter2@/elsewhere?host=/proc/${process.pid}/fd/${openSync(join(data, 'postgres'))}`;
  writeFileSync(join(folder, 'url'), utf16(`${url}\r\n`));
  const other = await startServer(t, { BERTH_DATABASE_URL_FILE: join(folder, 'url') });
  await (await createUser(other, 'bob')).site('blog', { 'index.html': 'external' });
  t.equal(await other.text('blog'), 'external');
  t.throws(() => statSync(join(other.data, 'postgres')));

  const refused = await berth(['serve'], { ...ANY_PORTS, BERTH_DATA: folder, BERTH_DATABASE_URL: url });
  t.match(refused, { status: 1, stderr: /different BERTH_SECRET/ });
  const unreachable = await berth(['serve'], {
    BERTH_DATA: folder,
    BERTH_DATABASE_URL: url.replace('elsewhere', 'missing'),
  });
  t.match(unreachable, { status: 1, stderr: /Cannot connect to Postgres/ });
  t.notMatch(unreachable.stderr + other.running.stderr(), 'hunter2');
});
