import { chmodSync, openSync, readFileSync, readlinkSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { must, run, scratch, until, utf16 } from '../support/run.js';
import { ANY_PORTS, berth, PROGRAM, startServer } from '../support/server.js';
import { createUser } from '../support/user.js';

const deep = join(scratch(), 'a folder with spaces & colons:'.padEnd(120, 'x'), 'data');
const server = await startServer(t, { BERTH_DATA: deep });
const user = await createUser(server, 'alice');
const site = await user.site('blog', { 'index.html': 'first' });
const postmaster = () => Number(readFileSync(join(deep, 'postgres/postmaster.pid'), 'utf8').split('\n')[0]);
const isRunning = (pid) =>
  run('sh', ['-c', `grep -q '^State:.[^Z]' /proc/${pid}/status`]).then(({ status }) => status === 0);

t.test("Berth's own Postgres is private and durable", async (t) => {
  const settings = await server.sql(
    "select setting from pg_settings where name in ('fsync', 'listen_addresses', 'synchronous_commit') order by name",
  );
  t.strictSame(
    settings.map(({ setting }) => setting),
    ['on', '', 'on'],
  );
  t.same(
    ['', 'postgres', 'secret'].map((name) => statSync(join(deep, name)).mode & 0o077),
    [0, 0, 0],
  );
  t.notMatch(
    `${Buffer.concat((await server.sql('select sealed from secrets')).map(({ sealed }) => sealed))}`,
    'PRIVATE KEY',
  );
});

t.test('a second server on the same folder is refused, and the first carries on', async (t) => {
  t.match(await berth(['serve'], server.env), { status: 1, stderr: /already running on the data folder/ });
  t.equal((await user.ssh('ls')).status, 0);
});

t.test('sites, the host key and the CA survive a stop and a kill', async (t) => {
  const { ca } = server;
  for (const signal of ['SIGTERM', 'SIGKILL']) {
    await must(site.deploy({ 'index.html': signal }));
    const database = postmaster();
    t.equal((await server.stop(signal)).status, signal === 'SIGTERM' ? 0 : null);
    await until(async () => !(await isRunning(database)), 'Postgres to stop');
    await server.start();
    t.equal(await server.text('blog'), signal);
    t.same(server.ca, ca);
    t.equal((await user.ssh('ls', { options: ['-o', 'StrictHostKeyChecking=yes'] })).status, 0);
  }
});

t.test('when Postgres is killed, sites keep serving and commands come back', async (t) => {
  await server.get('blog');
  process.kill(postmaster(), 'SIGKILL');
  t.equal((await server.get('blog')).status, 200);
  await until(async () => (await user.ssh('ls')).status === 0);
  await must(site.deploy({ 'index.html': 'recovered' }));
  t.equal(await server.text('blog'), 'recovered');
  await server.sql("update apps set live_release = 1 where name = 'blog'");
  t.ok(await until(async () => (await server.text('blog')) === 'first'), 'changes made elsewhere are heard again');
});

t.test('after a power cut, a process id left in the lock file does not stop the start', async (t) => {
  const lock = readFileSync(join(deep, 'postgres/postmaster.pid'), 'utf8').replace(/^\d+/, process.pid);
  process.kill(server.pid, 'SIGSTOP');
  process.kill(postmaster(), 'SIGKILL');
  await server.stop('SIGKILL');
  writeFileSync(join(deep, 'postgres/postmaster.pid'), lock);
  await server.start();
  t.equal(await server.text('blog'), 'first');
});

t.test("Postgres is the host's: one on the PATH serves, and with none the server says what to run", async (t) => {
  const [programs] = /.*(?=\/postgres$)/.exec(readlinkSync(`/proc/${postmaster()}/exe`));
  // Debian's folder is hidden, and shown again at a place that only the PATH leads to.
  const elsewhere = scratch();
  chmodSync(elsewhere, 0o755);
  const hide = `mount --bind ${programs}/.. ${elsewhere}; mount -t tmpfs none /usr/lib/postgresql; exec "$@"`;
  const command = ['unshare', '--mount', 'sh', '-ec', hide, 'sh', process.execPath, PROGRAM, 'serve'];
  const env = { ...ANY_PORTS, BERTH_DATA: join(scratch(), 'data'), PATH: '/usr/sbin:/usr/bin' };
  t.match(await run(command[0], command.slice(1), { env }), {
    status: 1,
    stderr: /needs the programs of Postgres 14 or later.*\nRun 'berth setup'/,
  });

  const back = `mkdir -p ${programs}/../lib; mount --bind ${elsewhere}/lib ${programs}/../lib; exec "$@"`;
  command.splice(6, 0, 'sh', '-ec', back, 'sh');
  const other = await startServer(t, { ...env, PATH: `${elsewhere}/bin:${env.PATH}` }, { command });
  const pid = Number.parseInt(readFileSync(join(other.data, 'postgres/postmaster.pid'), 'utf8'), 10);
  t.equal(readlinkSync(`/proc/${pid}/exe`), `${elsewhere}/bin/postgres`);
});

t.test('BERTH_DATABASE_URL uses another Postgres, whose secrets need the same BERTH_SECRET', async (t) => {
  await server.sql('create database elsewhere');
  const folder = scratch();
  const url = `postgres://berth:hunter2@/elsewhere?host=/proc/${process.pid}/fd/${openSync(join(deep, 'postgres'))}`;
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

t.test('a database from a newer version is refused untouched', async (t) => {
  await server.sql("insert into kysely_migration values ('9999-future', '2999-01-01')");
  await server.stop();
  t.match(await berth(['serve'], server.env), { status: 1, stderr: /newer version of Berth/ });
});

t.test('a bad setting or a busy port ends the start with the next step', async (t) => {
  const env = { ...ANY_PORTS, BERTH_DATA: join(scratch(), 'data') };
  const cases = [
    [['--ssh-port', '70000'], {}, /BERTH_SSH_PORT cannot be '70000'/],
    [['--domain', 'https://x.test'], {}, /domain name such as/],
    [[], { BERTH_SIGNUP: 'all' }, /one of: open, invite/],
    [['--limit-push', 'lots'], {}, /a size such as/],
    [[], { BERTH_SECRET: 'hunter2' }, /^BERTH_SECRET cannot be what it is set to/],
    [['--secret', 'x'], {}, /unknown option/],
  ];
  for (const [args, more, message] of cases)
    t.match(await berth(['serve', ...args], { ...env, ...more }), { status: 2, stderr: message });

  const first = await startServer(t);
  const busy = await berth(['serve'], { ...env, BERTH_HTTP_PORT: '', PORT: `${first.ports.http}`, BERTH_DOMIAN: 'x' });
  t.match(busy, {
    status: 1,
    stderr: /Did you mean BERTH_DOMAIN[\s\S]*something else is using it.\n.*BERTH_HTTP_PORT/,
  });
  t.throws(() => statSync(join(env.BERTH_DATA, 'postgres/postmaster.pid')), 'its Postgres was stopped');
});
