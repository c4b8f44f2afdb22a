import { randomBytes } from 'node:crypto';
import { existsSync, readdirSync, readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { buffer } from 'node:stream/consumers';
import pg from 'pg';
import t from 'tap';
import { packBackup } from '#src/ops/backup/archive-format.js';
import { startLlmServer } from '../support/llm.js';
import { must, run, scratch, start, until, writeFiles } from '../support/run.js';
import { ANY_PORTS, berth, PROGRAM, startServer } from '../support/server.js';
import {
  databaseUrl,
  fsck,
  hashFiles,
  history,
  newDatabase,
  newFile,
  newInstallation,
  returning,
  SOUND,
  shell,
} from './helpers.js';

const { server, vendor, customer } = await startLlmServer(t);
const user = await customer();
/** Larger than one entry of a backup archive. */
const BIG = randomBytes(9e6);
const blog = await user.site('blog', { 'index.html': 'first', 'big.bin': BIG });
await must(blog.git('commit', '-q', '--amend', '-m', 'Rewritten'));
await must(blog.push('--force', 'HEAD'));
await must(blog.deploy({ 'index.html': 'second' }));
await user.call('chat');
const [usage, commits] = [await user.settled(), await history(user, 'blog')];
const file = newFile();
const taken = await berth(['backup', file], server.env);
const bytes = readFileSync(file);

const startBerth = (args, env) => start(process.execPath, [PROGRAM, ...args], { env, input: null });
const restoreFrom = (input, env) => run(process.execPath, [PROGRAM, 'restore', '-'], { env, input });
const filesLeftIn = ({ BERTH_DATA: data }) =>
  existsSync(data) ? readdirSync(data).filter((name) => name !== 'lock') : [];
let databases = 0;
const newExternalInstallation = async () =>
  newInstallation({ BERTH_DATABASE_URL: await newDatabase(server, `other${++databases}`) });

/** Starts a server on restored data, checks that it matches the original, and returns it. */
async function checkRestored(t, target) {
  const restored = await startServer(t, { ...vendor.settings, ...target });
  const restoredUser = await returning(user, restored);
  t.strictSame((await fsck(target)).found, SOUND);
  t.equal(await restored.text('blog'), 'second');
  t.ok(BIG.equals((await restored.get('blog', '/big.bin')).bytes));
  t.strictSame(await history(restoredUser, 'blog'), commits);
  t.equal(
    await must(restoredUser.ssh('cat blog index.html --release 1')),
    'first',
    'a release that no ref points to is kept',
  );
  t.strictSame(await restoredUser.json('usage'), usage);
  if (!target.BERTH_DATABASE_URL)
    t.match(await restored.sql('select * from audit order by id desc'), { 0: { handle: '(host)', action: 'restore' } });
  t.same(restored.errors(), []);
  return restored;
}

t.test('a backup is a tar that only its owner can read', async (t) => {
  t.match(taken, { status: 0, stdout: /^$/, stderr: /^Wrote .* It holds every secret/ });
  t.equal(statSync(file).mode & 0o777, 0o600);
  t.match(await must(run('tar', ['-tf', file])), /^berth.json\nsecret\ntables\/.*\nsha256\n$/s);
});

t.test(
  'a backup restores into an external Postgres, and pipes back from the stopped server to an embedded one',
  async (t) => {
    const onExternal = { ...(await newExternalInstallation()), BERTH_STORAGE: scratch() };
    t.match(await berth(['restore', file], onExternal), { status: 0, stderr: /^Restored into/ });
    const moved = await checkRestored(t, onExternal);
    t.notOk(existsSync(join(onExternal.BERTH_DATA, 'postgres')));
    await moved.stop();
    const client = new pg.Client(onExternal.BERTH_DATABASE_URL);
    await client.connect();
    await client.query('create table notes (text text)').finally(() => client.end());

    const onEmbedded = newInstallation();
    const line = 'berth backup - | gzip -1 | BERTH_DATA=$TO BERTH_DATABASE_URL= BERTH_STORAGE= berth restore -';
    t.match(await shell(line, { ...onExternal, TO: onEmbedded.BERTH_DATA }), {
      status: 0,
      stderr: /table notes is not Berth's/,
    });
    await (await checkRestored(t, onEmbedded)).stop();

    await must(berth(['backup', newFile()], onEmbedded));
    t.notOk(
      existsSync(join(onEmbedded.BERTH_DATA, 'postgres/postmaster.pid')),
      'the Postgres that it starts is stopped again',
    );
  },
);

t.test('a truncated or corrupted backup is refused and leaves nothing, so the next restore works', async (t) => {
  const flipped = (at) => Buffer.from(bytes).fill(bytes[at] ^ 0x55, at, at + 1);
  const offsetIn = (name, offset) => bytes.indexOf(name) + 512 + offset;
  const target = await newExternalInstallation();
  const cases = {
    'not a backup': randomBytes(5000),
    'truncated in a pack': bytes.subarray(0, offsetIn('packs/', 5e6)),
    'a flipped byte in a row': flipped(offsetIn('tables/accounts', 3)),
    'a flipped byte in a pack': flipped(offsetIn('packs/', 5000)),
  };
  for (const [name, input] of Object.entries(cases)) {
    const refused = await restoreFrom(input, target);
    t.match(
      refused,
      { status: 1, stderr: /^The backup is incomplete or damaged: .*\nUse another copy of it.\n$/ },
      name,
    );
    t.same(filesLeftIn(target), []);
  }
  t.equal((await restoreFrom(bytes, target)).status, 0);
});

t.test('after a restore is killed, no server starts there, and restoring again works', async (t) => {
  const target = newInstallation(ANY_PORTS);
  const first = startBerth(['restore', '-'], target);
  first.child.stdin.write(bytes.subarray(0, bytes.length / 3));
  const repositories = join(target.BERTH_DATA, 'storage/repositories');
  await until(() => existsSync(repositories) && readdirSync(repositories).length > 0);
  t.match(await berth(['restore', file], target), { status: 1, stderr: /Another restore/ });
  first.child.kill('SIGKILL');
  await first.done;
  t.match(await berth(['serve'], target), { status: 1, stderr: /has not finished.\n.*'berth restore' again/ });
  await must(berth(['restore', file], target));
  t.strictSame((await fsck(target)).found, SOUND);
});

t.test('a restore refuses existing data, a newer format and a different secret', async (t) => {
  const [used, storage] = [1, 2].map(() => writeFiles(scratch(), { 'blobs/mine': 'mine' }));
  const before = [used, storage].map(hashFiles);
  const usedDatabase = { BERTH_DATABASE_URL: databaseUrl(server, 'berth', 'postgres') };
  const backupWithFormat = (format) =>
    buffer(packBackup([{ name: 'berth.json', chunks: [Buffer.from(JSON.stringify(format))] }]));
  const cases = [
    [bytes, { BERTH_DATA: used }, /is not empty, and a restore never overwrites data/],
    [bytes, { BERTH_STORAGE: storage }, /is not empty/],
    [bytes, usedDatabase, /That database is not empty.*\nMake a new one/],
    [bytes, { ...(await newExternalInstallation()), BERTH_SECRET: 'ab'.repeat(32) }, /different BERTH_SECRET/],
    [await backupWithFormat({ format: 2, migration: '0001-accounts-and-apps' }), {}, /from a newer version of Berth/],
  ];
  for (const [input, settings, stderr] of cases) {
    const target = newInstallation(settings);
    t.match(await restoreFrom(input, target), { status: 1, stderr });
    t.same(filesLeftIn(target), target.BERTH_DATA === used ? ['blobs'] : []);
  }
  t.strictSame([used, storage].map(hashFiles), before);
});

t.test('with BERTH_SECRET set, a backup omits the secret, and a restore needs it', async (t) => {
  const BERTH_SECRET = readFileSync(join(server.data, 'secret'), 'utf8').trim();
  const { bytes: input } = await berth(['backup', '-'], { ...server.env, BERTH_SECRET });
  t.notOk(input.includes(BERTH_SECRET));
  const target = await newExternalInstallation();
  t.match(await restoreFrom(input, target), { status: 1, stderr: /Set the same BERTH_SECRET, and restore again/ });
  t.equal((await restoreFrom(input, { ...target, BERTH_SECRET })).status, 0);
});

t.test('a failed backup says why, and leaves the previous backup file intact', async (t) => {
  const folder = writeFiles(scratch(), { last: 'last' });
  const last = join(folder, 'last');
  const cases = [
    [[folder], {}, /is not a plain file/],
    [[join(folder, 'no/such')], {}, /Cannot write in .*no \(ENOENT\)/],
    [[last], { BERTH_SECRET: 'ab'.repeat(32) }, /different BERTH_SECRET/],
    [[last, '--limit-disk-reserve', '900000G'], {}, /down to its reserve.\nWrite it to another disk/],
  ];
  for (const [args, env, stderr] of cases)
    t.match(await berth(['backup', ...args], { ...server.env, ...env }), { status: /^[12]$/, stderr });
  t.match(await shell('berth backup - | head -c 1', server.env), { status: 1, stderr: /EPIPE\nCheck why.*\n$/ });

  const session = await server.connect();
  await session.query('begin; lock table webhooks');
  const blocked = startBerth(['backup', last], server.env);
  await until(async () => (await server.sql('select from pg_locks where not granted')).length > 0);
  t.match(await berth(['backup', last], server.env), { status: 1, stderr: /Another backup is being taken/ });
  blocked.child.kill('SIGINT');
  await blocked.done;
  await session.end();
  await until(async () => (await server.sql("select from pg_locks where locktype = 'advisory'")).length === 0);
  t.strictSame([readdirSync(folder), readFileSync(last, 'utf8')], [['last'], 'last']);
});

t.test('a backup includes neither a site removed while it runs nor one created while it runs', async (t) => {
  await user.site('brief', { 'index.html': 'brief' });
  const session = await server.connect();
  await session.query('begin; lock table webhook_notices');
  const during = newFile();
  const blocked = startBerth(['backup', during], server.env);
  await until(async () => (await server.sql('select from pg_locks where not granted')).length > 0);
  await must(user.ssh('rm brief --yes'));
  await user.site('late', { 'index.html': 'late' });
  t.teardown(() => must(user.ssh('rm late --yes')));
  await session.end();
  await must(blocked.done);

  const target = await newExternalInstallation();
  await must(berth(['restore', during], target));
  t.has(await fsck(target), { found: SOUND, checked: { repositories: 1, releases: 3 } });
});
