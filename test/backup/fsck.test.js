import { chownSync, readdirSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { apiAs, page, sha256 } from '../support/api.js';
import { startLlmServer } from '../support/llm.js';
import { noExtraItems } from '../support/patterns.js';
import { must, run, scratch } from '../support/run.js';
import { berth } from '../support/server.js';
import { contents, fsck, newFile, repeat } from './helpers.js';

const { server, customer } = await startLlmServer(t);
const user = await customer();
const names = ['blog', 'packed', 'loose', 'refs', 'lost'];
const [blog] = await Promise.all(names.map((name) => user.site(name, { 'index.html': `${name} `.repeat(99) })));
await must(user.ssh('kv set blog key 1'));
await user.call('chat');
await user.settled();

const at = (...path) => join(server.data, ...path);
const blob = (text) => at('storage/blobs', sha256(text).slice(0, 2), sha256(text));
const rows = await server.sql('select name, id from apps');
const repositories = Object.fromEntries(rows.map(({ name, id }) => [name, at('storage/repositories', `${id}.git`)]));
const git = (name, ...args) => must(run('git', args, { cwd: repositories[name] }));

/** Changes a file until `t` ends. `change` gives its new bytes, or null to remove it. */
function spoil(t, path, change) {
  const bytes = readFileSync(path);
  function put(content) {
    rmSync(path, { force: true });
    if (content) writeFileSync(path, content);
  }
  put(change(bytes));
  t.teardown(() => put(bytes));
}
const flip = (where) => (bytes) => Uint8Array.from(bytes).with(where, bytes.at(where) ^ 0x55);
const backup = () => berth(['backup', newFile()], server.env);

t.test('fsck finds nothing wrong beside pushes', async (t) => {
  const pushes = repeat((number) => must(blog.deploy({ 'count.txt': `${number}` })));
  const checked = await berth(['fsck'], server.env);
  await pushes.stop();
  t.match(checked, { status: 0, stdout: /^Checked: releases \d+, .*\nNothing is wrong.\n$/ });
});

t.test('fsck names damaged and missing contents, and the releases that they spoil', async (t) => {
  const [bad, lost] = ['packed', 'lost'].map((name) => blob(`${name} `.repeat(99)));
  spoil(t, bad, flip(0));
  t.match(await backup(), { status: 1, stderr: `${bad} is damaged.\nRun 'berth fsck'` });
  spoil(t, lost, () => null);
  const { status, stdout } = await berth(['fsck'], server.env);
  t.equal(status, 1);
  for (const line of [
    `${bad} is damaged.`,
    `${lost} is missing.`,
    'Release 1 of packed, which is live, is incomplete.',
    'Release 1 of lost, which is live, is incomplete.',
    'Restore a backup',
  ])
    t.match(stdout, line);
  t.notMatch(stdout, 'of blog');
});

t.test('fsck finds a damaged pack, a lost object, a bad ref, and a repository out of place', async (t) => {
  await git('packed', 'repack', '-adq');
  const packs = join(repositories.packed, 'objects/pack');
  spoil(
    t,
    join(
      packs,
      readdirSync(packs).find((name) => name.endsWith('.pack')),
    ),
    flip(-30),
  );
  t.match(await backup(), { status: 1, stderr: /^The backup failed: .*\nRun 'berth fsck'/s });

  const id = (await git('loose', 'rev-parse', 'HEAD:index.html')).trim();
  spoil(t, join(repositories.loose, 'objects', id.slice(0, 2), id.slice(2)), () => null);
  spoil(t, join(repositories.refs, 'refs/heads/main'), () => 'rubbish');
  const stray = at('storage/repositories/stray.git');
  renameSync(repositories.lost, stray);
  t.teardown(() => renameSync(stray, repositories.lost));
  const { status, problems, notes } = (await fsck(server.env)).found;
  t.equal(status, 1);
  const expected = ['packed', 'loose', 'refs'].map((name) => `${repositories[name]} is damaged`);
  t.match(problems.sort(), [...expected, `${repositories.lost} is missing.`].sort());
  t.equal(problems.length, 4);
  t.match(notes, noExtraItems([`Nothing refers to ${stray}.`]));
});

t.test('a backup does not pass over a ref that git cannot read', async (t) => {
  spoil(t, join(repositories.refs, 'refs/heads/main'), () => 'rubbish');
  t.match(await backup(), { status: 1, stderr: /^The backup failed: .*\nRun 'berth fsck'/s });
});

t.test('fsck finds a lost or wrong secret, and makes no new one', async (t) => {
  t.match(
    (await fsck({ ...server.env, BERTH_SECRET: 'ab'.repeat(32) })).found.problems,
    noExtraItems([/cannot be decrypted/]),
  );
  spoil(t, at('secret'), () => null);
  t.match((await fsck(server.env)).found, noExtraItems({ status: 1, problems: [`${at('secret')} is missing`] }));
  t.notOk(readdirSync(server.data).includes('secret'));
});

t.test('pushes and uploads leave the reserve free, while sites are served and can be removed', async (t) => {
  await server.stop();
  await server.start({ BERTH_LIMIT_DISK_RESERVE: '900000G' });
  const before = await server.text('blog');
  t.match(await blog.deploy({ 'index.html': 'more' }), { status: /[^0]/, stderr: /disk is full/ });
  t.match(await (await apiAs(server, user))('PUT /sites/blog', page('more')), { code: 'disk_full' });
  t.match(await user.ssh(`upload put ${sha256('more')} 4`, { input: 'more' }), { status: 1, stderr: /disk is full/ });
  t.equal(await server.text('blog'), before);
  t.equal((await user.ssh('rm lost --yes')).status, 0);
});

t.test('fsck finds rows that do not add up', async (t) => {
  await server.sql(`update balances set balance = balance + 1; update daily_usage set spent = spent + 1;
    update releases set state = 'failed', manifest = null where app_id = (select id from apps where name = 'loose');
    update names set held_until = now() where name = 'refs'; update kv_totals set keys = 2`);
  const { status, problems } = (await fsck(server.env)).found;
  t.equal(status, 1);
  t.match(
    problems,
    noExtraItems([/^The balance of/, /^The daily usage of/, /release of loose/, /name refs/, /store of blog/]),
  );
});

t.test('data of another version or user is refused untouched', async (t) => {
  await server.stop();
  const stamp = JSON.parse(readFileSync(at('format.json')));
  t.equal(stamp.format, 1);
  const stamped = (change) => () => JSON.stringify({ ...stamp, ...change });
  const [serve, check, copy] = [['serve'], ['fsck'], ['backup', join(scratch(), 'file')]];
  const cases = [
    ['format.json', stamped({ format: 2 }), [serve], /newer version of Berth, and was left as it is/],
    ['format.json', stamped({ migration: '9999-future' }), [copy], /newer version of Berth/],
    ['format.json', () => '{', [check], /format.json is damaged.*\n.*remove that file/],
    [
      'format.json',
      stamped({ migration: '0001-accounts-and-apps' }),
      [copy],
      /older version.*\nRun this command with that version/,
    ],
    ['postgres/PG_VERSION', () => '99\n', [serve], /from Postgres 99, which is not.*\nInstall postgresql-99/],
  ];
  for (const [name, change, commands, stderr] of cases)
    await t.test(`${name}: ${change()}`.trim(), async (t) => {
      spoil(t, at(name), change);
      const before = contents(server.data);
      for (const args of commands) t.match(await berth(args, server.env), { status: 1, stderr });
      t.strictSame(contents(server.data), before);
    });

  if (process.getuid() !== 0) return;
  chownSync(at('server.json'), 65534, 65534);
  t.match(await berth(check, server.env), { status: 1, stderr: /run by another user.\n.*sudo -u '#65534'/ });
});
