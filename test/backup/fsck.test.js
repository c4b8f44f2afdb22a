import { readdirSync, renameSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { sha256 } from '../support/api.js';
import { startLlmServer } from '../support/llm.js';
import { noExtraItems } from '../support/patterns.js';
import { must, run } from '../support/run.js';
import { berth } from '../support/server.js';
import { corrupt, fsck, newFile, repeat } from './helpers.js';

const { server, customer } = await startLlmServer(t);
const user = await customer();
const names = ['blog', 'packed', 'loose', 'refs', 'lost'];
const [blog] = await Promise.all(names.map((name) => user.site(name, { 'index.html': `${name} `.repeat(99) })));
await must(user.ssh('kv set blog key 1'));
await user.call('chat');
await user.settled();

const dataPath = (...path) => join(server.data, ...path);
const blobPath = (text) => dataPath('storage/blobs', sha256(text).slice(0, 2), sha256(text));
const rows = await server.sql('select name, id from apps');
const repositories = Object.fromEntries(
  rows.map(({ name, id }) => [name, dataPath('storage/repositories', `${id}.git`)]),
);
const git = (name, ...args) => must(run('git', args, { cwd: repositories[name] }));

const flipByte = (index) => (bytes) => Uint8Array.from(bytes).with(index, bytes.at(index) ^ 0x55);
const backup = () => berth(['backup', newFile()], server.env);

t.test('fsck finds nothing wrong while pushes are running', async (t) => {
  const pushes = repeat((number) => must(blog.deploy({ 'count.txt': `${number}` })));
  const checked = await berth(['fsck'], server.env);
  await pushes.stop();
  t.match(checked, { status: 0, stdout: /^Checked: releases \d+, .*\nNothing is wrong.\n$/ });
});

t.test('fsck names damaged and missing blobs, and the releases that need them', async (t) => {
  const [bad, lost] = ['packed', 'lost'].map((name) => blobPath(`${name} `.repeat(99)));
  corrupt(t, bad, flipByte(0));
  t.match(await backup(), { status: 1, stderr: `${bad} is damaged.\nRun 'berth fsck'` });
  corrupt(t, lost, () => null);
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

t.test('fsck finds a damaged pack, a missing object, a bad ref and a misplaced repository', async (t) => {
  await git('packed', 'repack', '-adq');
  const packs = join(repositories.packed, 'objects/pack');
  corrupt(
    t,
    join(
      packs,
      readdirSync(packs).find((name) => name.endsWith('.pack')),
    ),
    flipByte(-30),
  );
  t.match(await backup(), { status: 1, stderr: /^The backup failed: .*\nRun 'berth fsck'/s });

  const id = (await git('loose', 'rev-parse', 'HEAD:index.html')).trim();
  corrupt(t, join(repositories.loose, 'objects', id.slice(0, 2), id.slice(2)), () => null);
  corrupt(t, join(repositories.refs, 'refs/heads/main'), () => 'rubbish');
  const stray = dataPath('storage/repositories/stray.git');
  renameSync(repositories.lost, stray);
  t.teardown(() => renameSync(stray, repositories.lost));
  const { status, problems, notes } = (await fsck(server.env)).found;
  t.equal(status, 1);
  const expected = ['packed', 'loose', 'refs'].map((name) => `${repositories[name]} is damaged`);
  t.match(problems.sort(), noExtraItems([...expected, `${repositories.lost} is missing.`].sort()));
  t.match(notes, noExtraItems([`Nothing refers to ${stray}.`]));
});

t.test('a backup fails on a ref that git cannot read, instead of skipping it', async (t) => {
  corrupt(t, join(repositories.refs, 'refs/heads/main'), () => 'rubbish');
  t.match(await backup(), { status: 1, stderr: /^The backup failed: .*\nRun 'berth fsck'/s });
});

t.test('fsck finds a missing or wrong secret, and does not create a new one', async (t) => {
  const secrets = await server.sql('select name from secrets');
  t.ok(secrets.length > 0);
  t.match(
    (await fsck({ ...server.env, BERTH_SECRET: 'ab'.repeat(32) })).found.problems,
    noExtraItems(secrets.map(() => /cannot be decrypted/)),
  );
  corrupt(t, dataPath('secret'), () => null);
  t.match((await fsck(server.env)).found, noExtraItems({ status: 1, problems: [`${dataPath('secret')} is missing`] }));
  t.notOk(readdirSync(server.data).includes('secret'));
});

t.test('fsck finds inconsistent database rows', async (t) => {
  // These changes are permanent, so this test has a server of its own.
  const { server, customer } = await startLlmServer(t);
  const user = await customer();
  await Promise.all(['blog', 'loose', 'refs'].map((name) => user.site(name, { 'index.html': name })));
  await must(user.ssh('kv set blog key 1'));
  await user.call('chat');
  await user.settled();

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
