import t from 'tap';
import { noExtraItems } from '../support/patterns.js';
import { must, run, until } from '../support/run.js';
import { startServer } from '../support/server.js';
import { createAdmin, createUser } from '../support/user.js';

const server = await startServer(t, { BERTH_LIMIT_NAMES: '8' });
const alice = await createUser(server, 'alice');
const bob = await createUser(server, 'bob');
const blog = await alice.site('blog', { 'index.html': 'one' });
const url = (name) => `https://${name}.localhost:${server.ports.https}`;

t.test('results have the documented fields, on stdout alone', async (t) => {
  t.match(await alice.json('ls'), noExtraItems([{ name: 'blog', kind: 'site', state: 'live', url: url('blog') }]));
  t.match(await alice.json('show blog'), {
    name: 'blog',
    kind: 'site',
    state: 'live',
    url: url('blog'),
    branch: 'main',
  });
  t.match(
    await alice.json('releases blog'),
    noExtraItems([{ number: 1, commit: blog.first, state: 'ready', live: true }]),
  );
  const fresh = await bob.ssh('ls --json');
  t.equal(fresh.stdout, '[]\n');
  t.match(fresh.stderr, /Made the account 'bob'/);
});

t.test('bad usage exits 2 and says what would work', async (t) => {
  const advice = {
    relases: "Did you mean 'releases'?",
    'delete blog': "Did you mean 'rm'?",
    'join abc': 'join@',
    key: 'needs one of: add, ls, rm',
    'key list': "Did you mean 'key ls'?",
    show: 'Usage: show NAME',
    'show a b': "Unexpected argument 'b'",
    'logs blog --folow': 'Did you mean --follow?',
    'logs blog --lines': 'needs a value',
    'logs blog -n 0': 'from 1 to 10000',
    'rollback blog two': 'N must be a whole number',
    'set blog spaa=true': "Did you mean 'spa'?",
    'set blog spa=maybe': 'true or false',
    'set blog dir=../x': 'inside the repository',
    'set blog branch=a..b': 'name of a git branch',
    'set blog __proto__=x': 'There is no setting',
    'deploy blog site.tar': 'standard input',
    "show 'blog": 'open quote',
    'create My_Blog': "Try 'my-blog'",
    'create a--b': "Try 'a-b'",
    'create git': 'reserved',
    [`create ${'a'.repeat(64)}`]: 'up to 63',
    [`show ${'a'.repeat(32_000)}`]: 'longer than 32 KB',
  };
  for (const [line, expected] of Object.entries(advice)) {
    t.match(await alice.ssh(line), { status: 2, stdout: /^$/, stderr: expected }, line.slice(0, 30));
  }
});

t.test('with --json an error is JSON too', async (t) => {
  const { status, stdout } = await alice.ssh('show blgo --json');
  t.equal(status, 1);
  t.match(JSON.parse(stdout), { error: { code: 'not_found', fix: "Did you mean 'blog'?" } });
});

t.test('every command explains itself', async (t) => {
  const all = await alice.json('help');
  t.ok(all.length > 15);
  const script = all.map(({ name }) => `${name} --help\n`).join('');
  t.same(
    (await must(alice.ssh('', { input: script }))).match(/^Usage: .*/gm),
    all.map(({ usage }) => `Usage: ${usage}`).map(firstLine),
  );
});

function firstLine(text) {
  return text.length <= 100 ? text : text.slice(0, text.lastIndexOf(' ', 100));
}

t.test('a script on stdin runs every line, and fails if any did', async (t) => {
  const { status, stdout } = await alice.ssh('', { input: '\ufeff# comment\r\nshow nothing\r\nwhoami --json' });
  t.equal(status, 1);
  t.equal(JSON.parse(stdout).handle, 'alice');
});

t.test("someone else's site looks like one that does not exist, even to an administrator", async (t) => {
  for (const other of [bob, await createAdmin(server)]) {
    for (const line of [
      'show X',
      'releases X',
      'logs X',
      'rollback X',
      'deploy X',
      'set X spa=true',
      'rename X y',
      'rm X',
      'rm X -y',
    ]) {
      const [real, absent] = [await other.ssh(line.replace('X', 'blog')), await other.ssh(line.replace('X', 'none'))];
      t.same([real.status, real.stderr], [1, absent.stderr.replace('none', 'blog')], line);
    }
  }
  t.match((await bob.git(['ls-remote', bob.remote('blog')])).stderr, "You have nothing named 'blog'");
  t.match((await (await bob.repository('blog', { 'index.html': 'bob' })).push('-f', 'main')).stderr, "'blog' is taken");
  t.equal(await server.text('blog'), 'one');
  t.notMatch(JSON.stringify(await bob.json('audit')), /alice/);
});

t.test('rollback switches at once, skips failed releases, and can go forward again', async (t) => {
  await blog.deploy({ 'index.html': null, other: 'x' });
  await must(blog.deploy({ 'index.html': 'three' }));
  t.match(await alice.json('rollback blog'), { release: 1, url: url('blog') });
  t.equal(await server.text('blog'), 'one');
  t.match(await blog.push(), { status: 0, stderr: /rolled back to release 1/ });
  t.match(await alice.ssh('rollback blog'), { status: 1, stderr: /no earlier release/ });
  t.match(await alice.ssh('rollback blog 2'), { status: 1, stderr: /no working release 2/ });
  await must(alice.ssh('rollback blog 3'));
  t.equal(await server.text('blog'), 'three');
  t.same(
    (await alice.json('releases blog')).map(({ state, live }) => [state, live]),
    [
      ['ready', true],
      ['failed', false],
      ['ready', false],
    ],
  );
});

t.test('renamed and removed names are held for their owner, and then free', async (t) => {
  await alice.site('old', { 'index.html': 'moving' });
  await must(alice.ssh('rename old new'));
  t.equal(await server.text('new'), 'moving');
  t.equal((await server.get('old', '/', { secure: false })).status, 404);
  t.match(await alice.ssh('rename new blog'), { status: 1, stderr: /already have/ });
  t.match(await alice.ssh('rm new'), { status: 2, stderr: /--yes/ });
  const { heldUntil } = await alice.json('rm new --yes');
  t.equal(Math.round((Date.parse(heldUntil) - Date.now()) / 86_400_000), 30);
  t.equal((await server.get('new', '/', { secure: false })).status, 404);

  for (const name of ['old', 'new']) t.match(await bob.ssh(`create ${name}`), { status: 1, stderr: /is taken/ });
  t.match(await alice.json('create new'), { state: 'empty', release: null });
  t.equal(await must(alice.git(['ls-remote', alice.remote('new')])), '', 'the old repository is gone');
  await server.sql("update names set held_until = now() where name = 'old'");
  t.equal((await bob.ssh('create old')).status, 0);
});

t.test('one of several racers gets a name, and parallel creates cannot pass the limit', async (t) => {
  const users = await Promise.all([1, 2, 3].map(() => createUser(server, 'git')));
  t.same(
    (await Promise.all(users.map((user) => user.ssh('create prize')))).map(({ status }) => status).sort(),
    [0, 1, 1],
  );
  await Promise.all(Array.from({ length: 12 }, (_, index) => users[0].ssh(`create many-${index}`)));
  t.equal((await users[0].json('ls')).length, 8);
  t.match(await bob.ssh('create www'), { status: 1, stderr: /Only an administrator/ });
});

t.test("users' text cannot send escape sequences to a terminal", async (t) => {
  await blog.commit({ 'index.html': 'x' }, 'a\x1b[2Jb\u009b1m');
  await must(blog.push());
  for (const line of ['releases blog', 'releases blog --json', 'show blog', 'show \x1b[2J', 'audit']) {
    const { stdout, stderr } = await alice.ssh(line);
    t.notMatch((stdout + stderr).replaceAll('\n', ''), /\p{Cc}/u, JSON.stringify(line));
  }
});

t.test('following a log gives one JSON object a line, and ends when the site goes', async (t) => {
  await alice.site('brief', { 'index.html': 'x' });
  const follower = alice.start('logs brief -f -n 1 --json');
  await until(follower.stdout);
  await must(alice.ssh('deploy brief'));
  await until(() => follower.stdout().includes('release 2'));
  await must(alice.ssh('rm brief -y'));
  const lines = (await must(follower.done)).trim().split('\n');
  t.same(
    lines.map((line) => JSON.parse(line).release),
    [1, 2, 2, 2],
  );
});

t.test('file copying and forwarding are refused at once', async (t) => {
  const copy = (...options) =>
    run('scp', [...options, '-F', alice.config, '-P', `${server.ports.ssh}`, alice.config, 'localhost:x']);
  t.match(await copy('-O'), { status: 1, stderr: /vm\+NAME@localhost[\s\S]*deploy NAME -/ });
  t.not((await copy()).status, 0);
  t.equal((await alice.ssh('', { options: ['-W', `127.0.0.1:${server.ports.http}`] })).status, 255);
  t.same(server.errors(), []);
});
