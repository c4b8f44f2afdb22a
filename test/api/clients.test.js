import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { readFileSync, renameSync, statSync, writeFileSync } from 'node:fs';
import net from 'node:net';
import { join } from 'node:path';
import { Client, StreamableHTTPClientTransport } from '@modelcontextprotocol/client';
import { StdioClientTransport } from '@modelcontextprotocol/client/stdio';
import t from 'tap';
import { apiAs, apiOf } from '../support/api.js';
import { startAppServer } from '../support/apps.js';
import { BASE_ENV, must, run, scratch, start, until, utf16, writeFiles } from '../support/run.js';
import { berth, PROGRAM } from '../support/server.js';
import { createUser } from '../support/user.js';

const server = await startAppServer(t);
const alice = await createUser(server, 'alice');
const api = await apiAs(server, alice);
const env = { HOME: scratch() };
const PLAIN = `http://localhost:${server.ports.http}`;
const pathsOf = async (name) => (await api.must(`GET /sites/${name}/files`)).files.map(({ path }) => path);
const nameIn = (url) => /\/\/([\w-]+)\./.exec(url)[1];

t.test('login by key saves a token that only its owner can read', async (t) => {
  t.match(await berth(['publish'], env), { status: 2, stderr: /berth login/ });
  t.match(await berth(['login', `localhost:${server.ports.ssh}`, '-F', alice.config], env), {
    status: 0,
    stdout: /^$/,
  });
  t.equal(statSync(join(env.HOME, '.config/berth/client.json')).mode & 0o777, 0o600);
});

t.test('publish prints the URL, keeps to the ignore rules, and remembers the site', async (t) => {
  const folder = writeFiles(scratch(), {
    ...{
      'index.html': 'one',
      'a.log': '',
      'keep.log': '',
      '.env': 'A=1',
      'node_modules/x': '',
      'drafts/x': '',
      'index.html~': '',
    },
    ...{ 'sub/.gitignore': 'local\n', 'sub/local': '', 'sub/kept': '', local: '', away: { link: server.data } },
    '.berthignore': utf16('*.log\r\n!keep.log\r\ndrafts/\r\n'),
  });
  const url = await must(berth(['publish', folder], env));
  t.match(url, /^https:\/\/[\w-]+\.localhost:\d+\n$/);
  t.same(await pathsOf(nameIn(url)), ['away', 'index.html', 'keep.log', 'local', 'sub/.gitignore', 'sub/kept']);
  writeFiles(folder, { 'index.html': 'two' });
  t.equal(await must(berth(['publish', folder], env)), url);
  t.equal(await server.text(nameIn(url)), 'two');

  await must(run('tar', ['-czf', 'site.tgz', 'index.html'], { cwd: folder }));
  await must(berth(['publish', join(folder, 'site.tgz'), '--name', 'packed', '--label', 'a'], env));
  t.same(await pathsOf('packed'), ['index.html']);
  writeFiles(folder, { 'key.txt': `ghp_${randomBytes(18).toString('hex')}` });
  t.match(await berth(['publish', folder], env), { status: 1, stdout: /^$/, stderr: /'key.txt', line 1/ });
});

t.test('publish shows its progress, goes on after a broken connection, and sends nothing twice', async (t) => {
  const traffic = { bytes: 0, cut: false };
  const relay = net.createServer((socket) => {
    const onward = net.connect(server.ports.http, '127.0.0.1');
    for (const [from, to] of [
      [socket, onward],
      [onward, socket],
    ])
      from.on('error', () => to.destroy()).pipe(to);
    socket.on('data', (chunk) => {
      traffic.bytes += chunk.length;
      if (traffic.cut || traffic.bytes < 12e6) return;
      traffic.cut = true;
      socket.destroy();
      onward.end();
    });
  });
  await once(relay.listen(0, '127.0.0.1'), 'listening');
  t.teardown(() => relay.close());
  const bytes = randomBytes(20e6);
  const folder = writeFiles(scratch(), { 'index.html': 'one', 'video.bin': bytes });
  const through = { ...env, BERTH_SERVER: `http://localhost:${relay.address().port}`, BERTH_TOKEN: api.token };
  const atTerminal = await run(
    'script',
    ['-qec', `${process.execPath} ${PROGRAM} publish ${folder} -n video`, '/dev/null'],
    { env: through },
  );
  t.match(atTerminal, { status: 0, stdout: /\[#{30}\] 20 MB of 20 MB/ });
  t.ok(traffic.cut && traffic.bytes < 28e6, `${traffic.bytes} bytes`);
  t.ok((await server.get('video', '/video.bin')).bytes.equals(bytes));

  traffic.bytes = 0;
  writeFiles(folder, { 'index.html': 'two' });
  await must(berth(['publish', folder], through));
  t.ok(traffic.bytes < 5000);
});

t.test('--watch follows saves by rename, new folders and deletions, and outlives a failure', async (t) => {
  const [folder, lone] = [
    writeFiles(scratch(), { 'index.html': 'first' }),
    join(writeFiles(scratch(), { 'note.html': 'first' }), 'note.html'),
  ];
  const watchers = Object.entries({ watched: folder, lone }).map(([name, path]) =>
    start(process.execPath, [PROGRAM, 'publish', path, '--watch', '-n', name], { env }),
  );
  t.teardown(() => Promise.all(watchers.map(({ child, done }) => child.kill() && done)));
  const serving = (name, text, path) =>
    until(
      async () => (await server.get(name, path, { secure: false })).text === text,
      () => watchers.map(({ stderr }) => stderr()).join(),
    );
  for (const [name, path] of [
    ['watched', join(folder, 'index.html')],
    ['lone', lone],
  ]) {
    await serving(name, 'first');
    for (const text of ['second', 'third']) {
      writeFileSync(`${path}.new`, text);
      renameSync(`${path}.new`, path);
      await serving(name, text);
    }
    renameSync(path, `${path}~`);
    writeFileSync(path, 'as vim saves');
    await serving(name, 'as vim saves');
  }
  writeFiles(folder, { 'berth.json': '{' });
  await until(() => watchers[0].stderr().includes('berth.json'));
  writeFiles(folder, { 'berth.json': null, 'new/deep/a.txt': 'a' });
  await serving('watched', 'a', '/new/deep/a.txt');
  t.same(await pathsOf('watched'), ['index.html', 'new/deep/a.txt']);
});

t.test('a device code gives a token once it is approved over SSH, and logout revokes it', async (t) => {
  const elsewhere = { HOME: scratch() };
  const waiting = start(process.execPath, [PROGRAM, 'login', PLAIN, '--scope', 'read'], { env: elsewhere });
  const [line] = await until(() => /login \w{4}-\w{4}/.exec(waiting.stderr()));
  t.match(await must(alice.ssh(line)), /a program at .* with a token for read/);
  await must(waiting.done);
  const device = apiOf(
    server,
    JSON.parse(readFileSync(join(elsewhere.HOME, '.config/berth/client.json'))).servers[PLAIN].token,
  );
  t.match(await device.must('GET /whoami'), { handle: 'alice', scopes: { length: 1 } });
  await must(berth(['logout'], elsewhere));
  t.equal((await device('GET /whoami')).status, 401);

  const nobody = apiOf(server);
  const { deviceCode, userCode } = await nobody.must('POST /device', {});
  await must(alice.ssh(`login ${userCode}`));
  t.equal(
    (await server.get('', `/login/link/${deviceCode}`, { method: 'POST' })).status,
    404,
    'it signs no browser in',
  );
  t.equal(
    (await nobody('POST /device/token', { deviceCode: (await alice.json('login')).url.split('/').at(-1) })).status,
    400,
  );
});

t.test('with no token, only --server publishes without an account, and logging in then claims the site', async (t) => {
  const elsewhere = { HOME: scratch(), BERTH_SERVER: PLAIN };
  const line = ['publish', writeFiles(scratch(), { 'index.html': 'no account' }), '--server', PLAIN];
  for (const mistaken of [line.slice(0, 2), [...line, '--name', 'mine']])
    t.match(await berth(mistaken, elsewhere), { status: 2, stderr: /berth login/ });
  const first = await berth(line, elsewhere);
  t.match(first, { status: 0, stderr: /To keep it: ssh .* claim berth_/ });
  t.equal(await must(berth(line, elsewhere)), first.stdout);
  t.match(await berth(line, { ...elsewhere, BERTH_TOKEN: api.token }), {
    stdout: first.stdout,
    stderr: /is now yours/,
  });
});

async function connect(t, transport, options) {
  const client = new Client({ name: 'test', version: '1' }, options);
  await client.connect(transport);
  t.teardown(() => client.close());
  const use = async (name, input) => {
    const { isError, structuredContent } = await client.callTool({ name, arguments: input }, { timeout: 300_000 });
    return { isError, ...structuredContent };
  };
  return { use, tools: (await client.listTools()).tools };
}

const overHttp = (token) =>
  new StreamableHTTPClientTransport(new URL('/mcp', PLAIN), {
    requestInit: { headers: { authorization: `Bearer ${token}` } },
  });
const root = writeFiles(scratch(), { 'site/index.html': 'from disk', out: { link: scratch() } });
const TRANSPORTS = {
  http: () => [overHttp(api.token)],
  modern: () => [overHttp(api.token), { versionNegotiation: { mode: { pin: '2026-07-28' } } }],
  stdio: () => [
    new StdioClientTransport({
      command: process.execPath,
      args: [PROGRAM, 'mcp'],
      cwd: root,
      env: { ...BASE_ENV, ...env },
    }),
  ],
};

for (const [name, transport] of Object.entries(TRANSPORTS)) {
  t.test(`the official MCP client publishes, reads back, rolls back and runs a command: ${name}`, async (t) => {
    const { use, tools } = await connect(t, ...transport());
    t.match(await use('publish', { name, files: [{ path: 'index.html', content: 'one' }] }), {
      isError: false,
      url: `//${name}.`,
      release: 1,
    });
    t.match(await use('publish', { name, privat: true, files: [{ path: 'index.html', content: '' }] }), {
      isError: true,
    });
    await use('patch', { name, files: [{ path: 'index.html', content: 'two' }] });
    t.match(await use('read_file', { name, path: 'index.html' }), { content: 'two' });
    await use('rollback', { name });
    t.equal(await server.text(name), 'one');
    t.match(JSON.stringify(await use('logs', { name })), /Live at/);
    t.match(await use('patch', { name, ifMatch: '2', files: [{ path: 'a', content: '' }] }), {
      isError: true,
      error: { code: 'changed', fix: String },
    });

    const { name: machine } = await use('create_machine', {});
    t.match(await use('run_command', { name: machine, command: 'cat; whoami', stdin: 'I am ' }), {
      status: 0,
      stdout: 'I am root\n',
    });
    t.match(await use('delete_machine', { name }), { isError: true });
    t.match(await use('delete_machine', { name: machine }), { isError: false });
    t.equal(
      tools.some((tool) => tool.name === 'publish_folder'),
      name === 'stdio',
    );
    if (name !== 'stdio') return;
    t.equal(await server.text((await use('publish_folder', { path: 'site' })).name), 'from disk');
    for (const path of ['..', 'out'])
      t.match(await use('publish_folder', { path }), { isError: true, error: { code: 'forbidden' } }, path);
  });
}

t.test(
  "MCP hides the tools outside a token's scope, flags those that destroy, and has none for keys or tokens",
  async (t) => {
    const toolsFor = async (flags) => (await connect(t, overHttp((await apiAs(server, alice, flags)).token))).tools;
    const names = (tools) => tools.map(({ name }) => name).join(' ');
    const [reading, all] = [await toolsFor('--scope read'), await toolsFor('--scope read,deploy,machines,llm')];
    t.equal(names(reading), 'list list_files read_file list_releases logs');
    t.equal(names(await toolsFor('--scope machines')), 'create_machine run_command stop_machine delete_machine');
    t.equal(names(await toolsFor('--app http')), 'publish patch list list_files read_file list_releases logs rollback');
    t.equal(names(all.filter(({ annotations }) => annotations.readOnlyHint)), names(reading));
    t.equal(names(all.filter(({ annotations }) => !annotations.destructiveHint)), `${names(reading)} create_machine`);
    t.notMatch(names(all), /key|token|exec|admin/);
    t.match(await server.get('', '/mcp', { method: 'POST', body: '{}' }), { status: 401 });
    t.same(server.errors(), []);
  },
);

t.test('MCP over HTTP/2 leaves the log all JSON, and help can be cut short by a pipe', async (t) => {
  const { token } = await alice.json('token create --scope read');
  const headers = `Authorization: Bearer ${token}\nContent-Type: application/json\nAccept: application/json, text/event-stream`;
  const flags = ['-sS', '--http2', '--cacert', join(server.data, 'ca.pem'), '-H', '@-', '-w', '%{http_version}'];
  const list = ['-d', '{"jsonrpc":"2.0","id":1,"method":"tools/list"}', `https://localhost:${server.ports.https}/mcp`];
  t.match(await must(run('curl', [...flags, ...list], { input: headers })), /"tools".*2$/s);
  await must(alice.ssh('whoami'));
  t.notMatch(server.running.stderr(), /^[^{\n]/m);
  t.match(await run('sh', ['-c', '"$@" serve --help | true', 'sh', process.execPath, PROGRAM]), { stderr: /^$/ });
});
