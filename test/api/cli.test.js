import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { readFileSync, renameSync, statSync, writeFileSync } from 'node:fs';
import net from 'node:net';
import { join } from 'node:path';
import t from 'tap';
import { apiAs, apiOf } from '../support/api.js';
import { must, run, scratch, start, until, utf16, writeFiles } from '../support/run.js';
import { berth, PROGRAM, startServer } from '../support/server.js';
import { createUser } from '../support/user.js';

const server = await startServer(t);
const alice = await createUser(server, 'alice');
const api = await apiAs(server, alice);
const logIn = (env) => berth(['login', `localhost:${server.ports.ssh}`, '-F', alice.config], env);
const env = { HOME: scratch() };
await must(logIn(env));
const HTTP_ORIGIN = `http://localhost:${server.ports.http}`;
const pathsOf = async (name) => (await api.must(`GET /sites/${name}/files`)).files.map(({ path }) => path);
const siteNameOf = (url) => /\/\/([\w-]+)\./.exec(url)[1];

t.test('login with an SSH key saves a token that only its owner can read', async (t) => {
  const env = { HOME: scratch() };
  t.match(await berth(['publish'], env), { status: 2, stderr: /berth login/ });
  t.match(await logIn(env), { status: 0, stdout: /^$/ });
  t.equal(statSync(join(env.HOME, '.config/berth/client.json')).mode & 0o777, 0o600);
});

t.test('publish prints the URL, follows the ignore rules, and remembers the site', async (t) => {
  const folder = writeFiles(scratch(), {
    'index.html': 'one',
    'a.log': '',
    'keep.log': '',
    '.env': 'A=1',
    'node_modules/x': '',
    'drafts/x': '',
    'index.html~': '',
    'sub/.gitignore': 'local\n',
    'sub/local': '',
    'sub/kept': '',
    local: '',
    away: { link: server.data },
    '.berthignore': utf16('*.log\r\n!keep.log\r\ndrafts/\r\n'),
  });
  const url = await must(berth(['publish', folder], env));
  t.match(url, /^https:\/\/[\w-]+\.localhost:\d+\n$/);
  t.same(await pathsOf(siteNameOf(url)), ['away', 'index.html', 'keep.log', 'local', 'sub/.gitignore', 'sub/kept']);
  writeFiles(folder, { 'index.html': 'two' });
  t.equal(await must(berth(['publish', folder], env)), url);
  t.equal(await server.text(siteNameOf(url)), 'two');

  await must(run('tar', ['-czf', 'site.tgz', 'index.html'], { cwd: folder }));
  await must(berth(['publish', join(folder, 'site.tgz'), '--name', 'packed', '--label', 'a'], env));
  t.same(await pathsOf('packed'), ['index.html']);
  writeFiles(folder, { 'key.txt': `ghp_${randomBytes(18).toString('hex')}` });
  t.match(await berth(['publish', folder], env), { status: 1, stdout: /^$/, stderr: /'key.txt', line 1/ });
});

t.test('publish shows its progress, resumes after a broken connection, and uploads nothing twice', async (t) => {
  const traffic = { bytes: 0, cut: false };
  const relay = net.createServer((socket) => {
    const upstream = net.connect(server.ports.http, '127.0.0.1');
    for (const [from, to] of [
      [socket, upstream],
      [upstream, socket],
    ])
      from.on('error', () => to.destroy()).pipe(to);
    socket.on('data', (chunk) => {
      traffic.bytes += chunk.length;
      if (traffic.cut || traffic.bytes < 12e6) return;
      traffic.cut = true;
      socket.destroy();
      upstream.end();
    });
  });
  await once(relay.listen(0, '127.0.0.1'), 'listening');
  t.teardown(() => relay.close());
  const bytes = randomBytes(20e6);
  const folder = writeFiles(scratch(), { 'index.html': 'one', 'video.bin': bytes });
  const relayEnv = { ...env, BERTH_SERVER: `http://localhost:${relay.address().port}`, BERTH_TOKEN: api.token };
  const atTerminal = await run(
    'script',
    ['-qec', `${process.execPath} ${PROGRAM} publish ${folder} -n video`, '/dev/null'],
    { env: relayEnv },
  );
  t.match(atTerminal, { status: 0, stdout: /\[#{30}\] 20 MB of 20 MB/ });
  t.ok(traffic.cut && traffic.bytes < 28e6, `${traffic.bytes} bytes`);
  t.ok((await server.get('video', '/video.bin')).bytes.equals(bytes));

  traffic.bytes = 0;
  writeFiles(folder, { 'index.html': 'two' });
  await must(berth(['publish', folder], relayEnv));
  t.ok(traffic.bytes < 5000);
});

t.test('publish --watch follows saves by rename, new folders and deletions, and survives an error', async (t) => {
  const [folder, single] = [
    writeFiles(scratch(), { 'index.html': 'first' }),
    join(writeFiles(scratch(), { 'note.html': 'first' }), 'note.html'),
  ];
  const watchers = Object.entries({ watched: folder, single }).map(([name, path]) =>
    start(process.execPath, [PROGRAM, 'publish', path, '--watch', '-n', name], { env }),
  );
  t.teardown(() => Promise.all(watchers.map(({ child, done }) => child.kill() && done)));
  const untilServed = (name, text, path) =>
    until(
      async () => (await server.get(name, path, { secure: false })).text === text,
      () => watchers.map(({ stderr }) => stderr()).join(),
    );
  for (const [name, path] of [
    ['watched', join(folder, 'index.html')],
    ['single', single],
  ]) {
    await untilServed(name, 'first');
    for (const text of ['second', 'third']) {
      writeFileSync(`${path}.new`, text);
      renameSync(`${path}.new`, path);
      await untilServed(name, text);
    }
    renameSync(path, `${path}~`);
    writeFileSync(path, 'as vim saves');
    await untilServed(name, 'as vim saves');
  }
  writeFiles(folder, { 'berth.json': '{' });
  await until(() => watchers[0].stderr().includes('berth.json'));
  writeFiles(folder, { 'berth.json': null, 'new/deep/a.txt': 'a' });
  await untilServed('watched', 'a', '/new/deep/a.txt');
  t.same(await pathsOf('watched'), ['index.html', 'new/deep/a.txt']);
});

t.test('a device code yields a token once it is approved over SSH, and logout revokes the token', async (t) => {
  const otherEnv = { HOME: scratch() };
  const waiting = start(process.execPath, [PROGRAM, 'login', HTTP_ORIGIN, '--scope', 'read'], { env: otherEnv });
  const [line] = await until(() => /login \w{4}-\w{4}/.exec(waiting.stderr()));
  t.match(await must(alice.ssh(line)), /a program at .* with a token for read/);
  await must(waiting.done);
  const device = apiOf(
    server,
    JSON.parse(readFileSync(join(otherEnv.HOME, '.config/berth/client.json'))).servers[HTTP_ORIGIN].token,
  );
  const { handle, scopes } = await device.must('GET /whoami');
  t.strictSame({ handle, scopes }, { handle: 'alice', scopes: ['read'] });
  await must(berth(['logout'], otherEnv));
  t.equal((await device('GET /whoami')).status, 401);

  const anonymous = apiOf(server);
  const { deviceCode, userCode } = await anonymous.must('POST /device', {});
  await must(alice.ssh(`login ${userCode}`));
  t.equal(
    (await server.get('', `/login/link/${deviceCode}`, { method: 'POST' })).status,
    404,
    'a device code cannot sign a browser in',
  );
  t.equal(
    (await anonymous('POST /device/token', { deviceCode: (await alice.json('login')).url.split('/').at(-1) })).status,
    400,
    'a sign-in link is not a device code',
  );
});

t.test('publish is anonymous only with --server and no token, and a later login claims the site', async (t) => {
  const otherEnv = { HOME: scratch(), BERTH_SERVER: HTTP_ORIGIN };
  const args = ['publish', writeFiles(scratch(), { 'index.html': 'no account' }), '--server', HTTP_ORIGIN];
  for (const refusedArgs of [args.slice(0, 2), [...args, '--name', 'mine']])
    t.match(await berth(refusedArgs, otherEnv), { status: 2, stderr: /berth login/ });
  const first = await berth(args, otherEnv);
  t.match(first, { status: 0, stderr: /To keep it: ssh .* claim berth_/ });
  t.equal(await must(berth(args, otherEnv)), first.stdout);
  t.match(await berth(args, { ...otherEnv, BERTH_TOKEN: api.token }), {
    stdout: first.stdout,
    stderr: /is now yours/,
  });
});

t.test('help prints no error when its pipe is closed early', async (t) => {
  t.match(await run('sh', ['-c', '"$@" serve --help | true', 'sh', process.execPath, PROGRAM]), { stderr: /^$/ });
});
