import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { connect } from 'node:net';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import t from 'tap';
import { must, run, start, until } from '../support/run.js';
import { startServer } from '../support/server.js';
import { createUser } from '../support/user.js';

const server = await startServer(t, { BERTH_LIMIT_SSH_KEEPALIVE: '1s' });
const user = await createUser(server, 'alice');
await must(user.ssh('whoami'));

t.test('10 MB of output reaches a slow reader intact, along with errors and the exit status', async (t) => {
  await user.site('chatty', { 'index.html': 'x' });
  await server.sql(
    "insert into logs (app_id, source, line) select id, 'x', repeat('y', 1000) from apps, generate_series(1, 5000) where name = 'chatty'",
  );
  const script = 'logs chatty -n 5000\nshow first\nlogs chatty -n 5000\nshow second\nnonsense\n';
  const client = user.start('', { input: script });
  client.child.stdout.on('data', () => {
    client.child.stdout.pause();
    setTimeout(() => client.child.stdout.resume(), 2);
  });
  const { status, stdout, stderr } = await client.done;
  t.equal(status, 2);
  t.equal(stdout.match(/^\S+ x: y{1000}$/gm).length, 10_000);
  t.equal(stdout.split('\n').length, 10_001);
  t.same(stderr.match(/'(first|second|nonsense)'/g), ["'first'", "'second'", "'nonsense'"]);
});

t.test('200 tiny commands on one connection each return their output and status', async (t) => {
  const shared = ['-S', join(user.home, 'control')];
  const master = user.start('', { options: [...shared, '-M', '-N'] });
  t.teardown(() => master.child.kill());
  await until(async () => (await user.ssh('', { options: [...shared, '-O', 'check'] })).status === 0);
  const seen = new Set();
  for (let round = 0; round < 200; round++) {
    const { status, stdout } = await user.ssh('show none --json', { options: shared });
    seen.add(`${status} ${JSON.parse(stdout).error.code}`);
  }
  t.same([...seen], ['1 not_found']);
});

t.test('idle clients stay connected past the keepalive limit, and a frozen one is dropped', async (t) => {
  await user.site('quiet', { 'index.html': 'x' });
  await must(run('puttygen', [user.key.file, '-o', `${user.key.file}.ppk`]));
  const hostKey = /Host key\s+(\S+)/.exec(server.running.stdout())[1];
  const line = 'logs quiet -f -n 1';
  const plink = [
    '-batch',
    '-hostkey',
    hostKey,
    '-i',
    `${user.key.file}.ppk`,
    '-P',
    `${server.ports.ssh}`,
    'x@127.0.0.1',
    line,
  ];
  const [frozen, ...live] = [user.start(line), user.start(line), start('plink', plink, { env: user.env })];
  t.teardown(() => [frozen, ...live].map(({ child }) => child.kill('SIGKILL')));
  await until(() => [frozen, ...live].every((client) => client.stdout()));
  const port = server.ports.ssh.toString(16).toUpperCase().padStart(4, '0');
  const established = () =>
    readFileSync('/proc/net/tcp', 'utf8').match(new RegExp(`: 0100007F:${port} \\S+ 01 `, 'g')).length;
  await until(() => established() === 3);

  frozen.child.kill('SIGSTOP');
  await until(() => established() === 2);
  // The others stay idle for two more keepalive intervals.
  await sleep(2000);
  await must(user.ssh('deploy quiet'));
  await until(() => live.every((client) => client.stdout().includes('release 2')));
  t.same(
    live.map(({ child }) => child.exitCode),
    [null, null],
  );
});

t.test('clients that never sign in are limited in number and time', async (t) => {
  const strict = await startServer(t, {
    BERTH_LIMIT_SSH_LOGINS: '2',
    BERTH_LIMIT_SSH_LOGIN_TIME: '5s',
    BERTH_LIMIT_SSH_SESSIONS: '1',
  });
  const sockets = [1, 2, 3].map(() => connect(strict.ports.ssh, '127.0.0.1'));
  const greetings = await Promise.all(sockets.map(async (socket) => `${(await once(socket, 'data'))[0]}`.slice(0, 8)));
  t.same(greetings.sort(), ['SSH-2.0-', 'SSH-2.0-', 'Too many']);
  await until(() => sockets.every((socket) => socket.closed));

  const other = await createUser(strict, 'bob');
  const first = other.start('', { input: null });
  first.child.stdin.write('whoami\n');
  await until(first.stdout);
  t.match(await other.ssh('ls'), { status: 1, stderr: /1 sessions open/ });
  first.child.stdin.end();
  t.equal((await first.done).status, 0);
});

t.test('scp and port forwarding to the server itself are refused', async (t) => {
  const copy = (...options) =>
    run('scp', [...options, '-F', user.config, '-P', `${server.ports.ssh}`, user.config, 'localhost:x']);
  t.match(await copy('-O'), { status: 1, stderr: /vm\+NAME@localhost[\s\S]*deploy NAME -/ });
  t.not((await copy()).status, 0);
  t.equal((await user.ssh('', { options: ['-W', `127.0.0.1:${server.ports.http}`] })).status, 255);
  t.same(server.errors(), []);
});
