import { readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { must, run, scratch, until } from '../support/run.js';
import { ANY_PORTS, berth, startServer } from '../support/server.js';
import { createUser } from '../support/user.js';

const server = await startServer(t);
const user = await createUser(server, 'alice');
const site = await user.site('blog', { 'index.html': 'first' });
const postgresPid = () => Number(readFileSync(join(server.data, 'postgres/postmaster.pid'), 'utf8').split('\n')[0]);
const isRunning = (pid) =>
  run('sh', ['-c', `grep -q '^State:.[^Z]' /proc/${pid}/status`]).then(({ status }) => status === 0);

t.test('a second server on the same folder is refused, and the first keeps running', async (t) => {
  t.match(await berth(['serve'], server.env), { status: 1, stderr: /already running on the data folder/ });
  t.equal((await user.ssh('ls')).status, 0);
});

t.test('sites, the host key and the CA survive a stop and a kill', async (t) => {
  const { ca } = server;
  for (const signal of ['SIGTERM', 'SIGKILL']) {
    await must(site.deploy({ 'index.html': signal }));
    const database = postgresPid();
    t.equal((await server.stop(signal)).status, signal === 'SIGTERM' ? 0 : null);
    await until(async () => !(await isRunning(database)), 'Postgres to stop');
    await server.start();
    t.equal(await server.text('blog'), signal);
    t.same(server.ca, ca);
    t.equal((await user.ssh('ls', { options: ['-o', 'StrictHostKeyChecking=yes'] })).status, 0);
  }
});

t.test('a database from a newer version is refused', async (t) => {
  const other = await startServer(t);
  await other.sql("insert into kysely_migration values ('9999-future', '2999-01-01')");
  await other.stop();
  t.match(await berth(['serve'], other.env), { status: 1, stderr: /newer version of Berth/ });
});

t.test('a bad setting or a busy port stops the start, with advice', async (t) => {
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

  const busy = await berth(['serve'], { ...env, BERTH_HTTP_PORT: '', PORT: `${server.ports.http}`, BERTH_DOMIAN: 'x' });
  t.match(busy, {
    status: 1,
    stderr: /Did you mean BERTH_DOMAIN[\s\S]*something else is using it.\n.*BERTH_HTTP_PORT/,
  });
  t.throws(() => statSync(join(env.BERTH_DATA, 'postgres/postmaster.pid')), 'its Postgres was stopped');
});
