import t from 'tap';
import { noExtraItems } from '../support/patterns.js';
import { must, until } from '../support/run.js';
import { startServer } from '../support/server.js';
import { createAdmin, createUser } from '../support/user.js';

const server = await startServer(t);
const alice = await createUser(server, 'alice');
const bob = await createUser(server, 'bob');
await Promise.all([alice.site('blog', { 'index.html': 'one' }), must(bob.ssh('whoami'))]);
const url = (name) => `https://${name}.localhost:${server.ports.https}`;

t.test('results have the documented fields, and notices go to stderr', async (t) => {
  const carol = await createUser(server, 'carol');
  const first = await carol.ssh('ls --json');
  t.equal(first.stdout, '[]\n');
  t.match(first.stderr, /Made the account 'carol'/);

  const diary = await carol.site('diary', { 'index.html': 'one' });
  t.match(await carol.json('ls'), noExtraItems([{ name: 'diary', kind: 'site', state: 'live', url: url('diary') }]));
  t.match(await carol.json('show diary'), {
    name: 'diary',
    kind: 'site',
    state: 'live',
    url: url('diary'),
    branch: 'main',
  });
  t.match(
    await carol.json('releases diary'),
    noExtraItems([{ number: 1, commit: diary.first, state: 'ready', live: true }]),
  );
});

t.test('a usage error exits with status 2 and suggests a fix', async (t) => {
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

t.test('every command prints its usage with --help', async (t) => {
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

t.test('rollback takes effect immediately, skips failed releases, and can go forward again', async (t) => {
  const shop = await alice.site('shop', { 'index.html': 'one' });
  await shop.deploy({ 'index.html': null, other: 'x' });
  await must(shop.deploy({ 'index.html': 'three' }));
  t.match(await alice.json('rollback shop'), { release: 1, url: url('shop') });
  t.equal(await server.text('shop'), 'one');
  t.match(await shop.push(), { status: 0, stderr: /rolled back to release 1/ });
  t.match(await alice.ssh('rollback shop'), { status: 1, stderr: /no earlier release/ });
  t.match(await alice.ssh('rollback shop 2'), { status: 1, stderr: /no working release 2/ });
  await must(alice.ssh('rollback shop 3'));
  t.equal(await server.text('shop'), 'three');
  t.same(
    (await alice.json('releases shop')).map(({ state, live }) => [state, live]),
    [
      ['ready', true],
      ['failed', false],
      ['ready', false],
    ],
  );
});

t.test("users' text cannot send escape sequences to a terminal", async (t) => {
  const site = await alice.repository('escapes', { 'index.html': 'one' });
  await site.commit({ 'index.html': 'x' }, 'a\x1b[2Jb\u009b1m');
  await must(site.push());
  for (const line of ['releases escapes', 'releases escapes --json', 'show escapes', 'show \x1b[2J', 'audit']) {
    const { stdout, stderr } = await alice.ssh(line);
    t.notMatch((stdout + stderr).replaceAll('\n', ''), /\p{Cc}/u, JSON.stringify(line));
  }
});

t.test('following a log prints one JSON object per line, and ends when the site is removed', async (t) => {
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

t.test('the server has logged no errors', async (t) => {
  t.same(server.errors(), []);
});
