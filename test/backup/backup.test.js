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
  contents,
  databaseUrl,
  fsck,
  history,
  newDatabase,
  newFile,
  newPlace,
  returning,
  SOUND,
  shell,
} from './helpers.js';

const { server, vendor, customer } = await startLlmServer(t);
const user = await customer();
/** Longer than one entry of a backup. */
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
const restoring = (input, env) => run(process.execPath, [PROGRAM, 'restore', '-'], { env, input });
const leftIn = ({ BERTH_DATA: data }) => (existsSync(data) ? readdirSync(data).filter((name) => name !== 'lock') : []);
let databases = 0;
const external = async () => newPlace({ BERTH_DATABASE_URL: await newDatabase(server, `other${++databases}`) });

async function isTheSame(t, place) {
  const restored = await startServer(t, { ...vendor.settings, ...place });
  const again = await returning(user, restored);
  t.strictSame((await fsck(place)).found, SOUND);
  t.equal(await restored.text('blog'), 'second');
  t.ok(BIG.equals((await restored.get('blog', '/big.bin')).bytes));
  t.strictSame(await history(again, 'blog'), commits);
  t.equal(await must(again.ssh('cat blog index.html --release 1')), 'first', 'a release that no ref leads to');
  t.strictSame(await again.json('usage'), usage);
  if (!place.BERTH_DATABASE_URL)
    t.match(await restored.sql('select * from audit order by id desc'), { 0: { handle: '(host)', action: 'restore' } });
  t.same(restored.errors(), []);
  return restored;
}

t.test('a backup is a tar that only its owner can read', async (t) => {
  t.match(taken, { status: 0, stdout: /^$/, stderr: /^Wrote .* It holds every secret/ });
  t.equal(statSync(file).mode & 0o777, 0o600);
  t.match(await must(run('tar', ['-tf', file])), /^berth.json\nsecret\ntables\/.*\nsha256\n$/s);
});

t.test('a server moves to an external Postgres, and from there while stopped, through pipes, to its own', async (t) => {
  const there = { ...(await external()), BERTH_STORAGE: scratch() };
  t.match(await berth(['restore', file], there), { status: 0, stderr: /^Restored into/ });
  const moved = await isTheSame(t, there);
  t.notOk(existsSync(join(there.BERTH_DATA, 'postgres')));
  await moved.stop();
  const client = new pg.Client(there.BERTH_DATABASE_URL);
  await client.connect();
  await client.query('create table notes (text text)').finally(() => client.end());

  const back = newPlace();
  const line = 'berth backup - | gzip -1 | BERTH_DATA=$TO BERTH_DATABASE_URL= BERTH_STORAGE= berth restore -';
  t.match(await shell(line, { ...there, TO: back.BERTH_DATA }), { status: 0, stderr: /table notes is not Berth's/ });
  await (await isTheSame(t, back)).stop();

  await must(berth(['backup', newFile()], back));
  t.notOk(existsSync(join(back.BERTH_DATA, 'postgres/postmaster.pid')), 'the Postgres that it starts is stopped again');
});

t.test('a cut or corrupted backup is refused and leaves nothing, so the next restore works', async (t) => {
  const flipped = (at) => Buffer.from(bytes).fill(bytes[at] ^ 0x55, at, at + 1);
  const within = (name, offset) => bytes.indexOf(name) + 512 + offset;
  const place = await external();
  const cases = {
    'not a backup': randomBytes(5000),
    'cut in a pack': bytes.subarray(0, within('packs/', 5e6)),
    'a row': flipped(within('tables/accounts', 3)),
    'a pack': flipped(within('packs/', 5000)),
  };
  for (const [name, input] of Object.entries(cases)) {
    const refused = await restoring(input, place);
    t.match(
      refused,
      { status: 1, stderr: /^The backup is incomplete or damaged: .*\nUse another copy of it.\n$/ },
      name,
    );
    t.same(leftIn(place), []);
  }
  t.equal((await restoring(bytes, place)).status, 0);
});

t.test('after a restore is killed, no server starts there, and restoring again works', async (t) => {
  const place = newPlace(ANY_PORTS);
  const first = startBerth(['restore', '-'], place);
  first.child.stdin.write(bytes.subarray(0, bytes.length / 3));
  const repositories = join(place.BERTH_DATA, 'storage/repositories');
  await until(() => existsSync(repositories) && readdirSync(repositories).length > 0);
  t.match(await berth(['restore', file], place), { status: 1, stderr: /Another restore/ });
  first.child.kill('SIGKILL');
  await first.done;
  t.match(await berth(['serve'], place), { status: 1, stderr: /has not finished.\n.*'berth restore' again/ });
  await must(berth(['restore', file], place));
  t.strictSame((await fsck(place)).found, SOUND);
});

t.test('a restore replaces nothing, and takes no newer format and no other secret', async (t) => {
  const [used, storage] = [1, 2].map(() => writeFiles(scratch(), { 'blobs/mine': 'mine' }));
  const before = [used, storage].map(contents);
  const theirs = { BERTH_DATABASE_URL: databaseUrl(server, 'berth', 'postgres') };
  const stamped = (format) =>
    buffer(packBackup([{ name: 'berth.json', chunks: [Buffer.from(JSON.stringify(format))] }]));
  const cases = [
    [bytes, { BERTH_DATA: used }, /is not empty, and a restore never overwrites data/],
    [bytes, { BERTH_STORAGE: storage }, /is not empty/],
    [bytes, theirs, /That database is not empty.*\nMake a new one/],
    [bytes, { ...(await external()), BERTH_SECRET: 'ab'.repeat(32) }, /different BERTH_SECRET/],
    [await stamped({ format: 2, migration: '0001-accounts-and-apps' }), {}, /from a newer version of Berth/],
  ];
  for (const [input, settings, stderr] of cases) {
    const place = newPlace(settings);
    t.match(await restoring(input, place), { status: 1, stderr });
    t.same(leftIn(place), place.BERTH_DATA === used ? ['blobs'] : []);
  }
  t.strictSame([used, storage].map(contents), before);
});

t.test('with BERTH_SECRET set, a backup does not hold it, and a restore needs it', async (t) => {
  const BERTH_SECRET = readFileSync(join(server.data, 'secret'), 'utf8').trim();
  const { bytes: input } = await berth(['backup', '-'], { ...server.env, BERTH_SECRET });
  t.notOk(input.includes(BERTH_SECRET));
  const place = await external();
  t.match(await restoring(input, place), { status: 1, stderr: /Set the same BERTH_SECRET, and restore again/ });
  t.equal((await restoring(input, { ...place, BERTH_SECRET })).status, 0);
});

t.test('a backup that cannot be taken says why, and leaves the last one alone', async (t) => {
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
  t.match(await shell('berth backup - | head -c 1', server.env), { status: 1, stderr: /EPIPE\nSee why.*\n$/ });

  const session = await server.connect();
  await session.query('begin; lock table webhooks');
  const held = startBerth(['backup', last], server.env);
  await until(async () => (await server.sql('select from pg_locks where not granted')).length > 0);
  t.match(await berth(['backup', last], server.env), { status: 1, stderr: /Another backup is being taken/ });
  held.child.kill('SIGINT');
  await held.done;
  await session.end();
  await until(async () => (await server.sql("select from pg_locks where locktype = 'advisory'")).length === 0);
  t.strictSame([readdirSync(folder), readFileSync(last, 'utf8')], [['last'], 'last']);
});

t.test('a site that is removed during a backup is absent from it, and one that is made is too', async (t) => {
  await user.site('brief', { 'index.html': 'brief' });
  const session = await server.connect();
  await session.query('begin; lock table webhook_notices');
  const during = newFile();
  const held = startBerth(['backup', during], server.env);
  await until(async () => (await server.sql('select from pg_locks where not granted')).length > 0);
  await must(user.ssh('rm brief --yes'));
  await user.site('late', { 'index.html': 'late' });
  await session.end();
  await must(held.done);

  const place = await external();
  await must(berth(['restore', during], place));
  t.has(await fsck(place), { found: SOUND, checked: { repositories: 1, releases: 3 } });
});
