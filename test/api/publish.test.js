import { randomBytes } from 'node:crypto';
import { readdirSync, readFileSync, utimesSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { apiAs, page, sha256 } from '../support/api.js';
import { noExtraItems } from '../support/patterns.js';
import { must, run, until, writeFiles } from '../support/run.js';
import { startServer } from '../support/server.js';
import { createAdmin, createUser } from '../support/user.js';
import { cloneSite, statusOf, untilGone } from './sites.js';

const server = await startServer(t);
const [alice, bob] = [await createAdmin(server), await createUser(server, 'bob')];
const [api, bobApi] = await Promise.all([apiAs(server, alice), apiAs(server, bob)]);

t.test('a patch changes only the files it names, and If-Match lets one of two racing patches win', async (t) => {
  const start = { 'index.html': 'home', 'old/a.txt': 'a', 'run.sh': '', '😀': '', ｚ: '' };
  const { headers } = await api('PUT /sites/wiki', {
    files: Object.entries(start).map(([path, content]) => ({ path, content, executable: path === 'run.sh' })),
  });
  const racing = await Promise.all(
    ['one', 'two'].map((text) => api('PATCH /sites/wiki', page(text), { 'if-match': headers.etag })),
  );
  t.same(racing.map(({ status }) => status).sort(), [200, 412]);
  t.equal(racing.find(({ code }) => code).body.error.commit, racing.find(({ code }) => !code).body.commit);

  await Promise.all([1, 2, 3].map((n) => api.must(`PUT /sites/wiki/files/new/${n}.txt`, Buffer.from(`${n}`))));
  await api.must(
    'PATCH /sites/wiki',
    {
      files: [
        { path: 'old/a.txt', delete: true },
        { path: 'run.sh', content: 'true' },
      ],
    },
    { 'if-match': '5' },
  );
  await api.must('DELETE /sites/wiki/files/new/2.txt');
  const { files } = await api.must('GET /sites/wiki/files');
  t.same(
    files.map(({ path, executable }) => path + (executable ? '*' : '')),
    ['index.html', 'new/1.txt', 'new/3.txt', 'run.sh*', 'ｚ', '😀'],
  );
  t.match(await api('DELETE /sites/wiki/files/none'), { status: 409, message: /not there/ });
  t.match(await api('PATCH /sites/wiki', page('x', 'new')), { status: 409, message: /is a folder/ });
  t.equal((await api('PATCH /sites/none', page('x'))).status, 404);
  t.equal(await (await cloneSite(alice, 'wiki')).git('fsck', '--strict', '--no-dangling'), '');
});

t.test('a patch can fix a failed publish, and does not undo a rollback', async (t) => {
  await api.must('PUT /sites/fixed', page('good'));
  t.match(await api('PATCH /sites/fixed', { files: { 'berth.json': '{', 'new.txt': 'new' } }), {
    status: 422,
    body: { error: { log: Array } },
  });
  t.equal(await statusOf(server, 'fixed', '/new.txt'), 404);
  await api.must('PATCH /sites/fixed', { files: { 'berth.json': null, 'index.html': 'bad' } });
  t.equal(await server.text('fixed', '/new.txt'), 'new');
  await api('PATCH /sites/fixed', { files: { 'berth.json': '[' } });
  t.match(await api('PATCH /sites/fixed', page('x'), { 'if-match': '3' }), {
    body: { error: { fix: /release 4, which failed/ } },
  });
  const { commit } = await api.must('POST /sites/fixed/rollback');
  await api.must('PATCH /sites/fixed', page('later', 'later.txt'), { 'if-match': `"${commit}"` });
  t.same([await server.text('fixed'), await statusOf(server, 'fixed', '/new.txt')], ['good', 404]);
});

t.test('a stale git lock left by a crash does not block publishing', async (t) => {
  await api.must('PUT /sites/locked', page('one'));
  const [{ id }] = await server.sql("select id from apps where name = 'locked'");
  const repositories = join(server.data, 'storage/repositories');
  const heads = join(
    repositories,
    readdirSync(repositories).find((name) => name.startsWith(id)),
    'refs/heads',
  );
  writeFiles(heads, { 'main.lock': '' });
  utimesSync(join(heads, 'main.lock'), 0, 0);
  await api.must('PUT /sites/locked', page('three'));
  t.equal(await server.text('locked'), 'three');
});

t.test("a manifest asks only for what this account lacks, and reveals nothing of others' files", async (t) => {
  const contents = { 'index.html': 'pushed page', '.hidden': 'not served', 'a.txt': 'unchanged' };
  await alice.site('docs', contents);
  await api.must('PUT /sites/elsewhere', page('in another site'));
  await bobApi.must('PUT /sites/his', page('only bob has this'));
  const wanted = { ...contents, 'b.txt': 'in another site', 'c.txt': 'only bob has this', 'd.txt': 'brand new' };
  const manifest = {
    files: Object.entries(wanted).map(([path, text]) => ({ path, hash: sha256(text), size: text.length })),
  };
  const lacking = ['only bob has this', 'brand new'];
  const missing = lacking.map((text) => ({ hash: sha256(text), received: 0 }));
  t.same(await api.must('POST /sites/docs/missing', manifest), { missing });
  t.match(await api('PUT /sites/docs', manifest), { status: 409, body: { error: { missing } } });
  t.equal(
    (await (await apiAs(server, alice, '--app docs')).must('POST /sites/docs/missing', manifest)).missing.length,
    3,
    'a token for one site learns nothing about the other sites',
  );

  t.match(await api(`PUT /uploads/${missing[0].hash}`, Buffer.from('something else')), {
    status: 400,
    code: 'wrong_hash',
  });
  for (const text of lacking) await api.must(`PUT /uploads/${sha256(text)}`, Buffer.from(text));
  t.match(await bobApi.must(`GET /uploads/${missing[0].hash}`), { received: 0, complete: false });
  await api.must('PUT /sites/docs', manifest);
  const { folder } = await cloneSite(alice, 'docs');
  for (const [path, text] of Object.entries(wanted)) t.equal(readFileSync(join(folder, path), 'utf8'), text);
  t.same(readdirSync(join(server.data, 'storage/pieces')), [], 'the uploads are deleted once they are used');
});

t.test('a large upload resumes after a stalled connection, and after the server is killed', async (t) => {
  const bytes = randomBytes(6e6);
  const path = `/uploads/${sha256(bytes)}`;
  const range = (from) => ({ 'content-range': `bytes ${from}-${bytes.length - 1}/${bytes.length}` });
  async function sendPart(from, to) {
    const request = server.open('', `/api/v1${path}`, {
      method: 'PUT',
      headers: { authorization: `Bearer ${api.token}`, ...range(from) },
    });
    request.on('error', () => {}).write(bytes.subarray(from, to));
    t.teardown(() => request.destroy());
    await until(async () => (await api.must(`GET ${path}`)).received === to);
  }
  await sendPart(0, 2e6);
  await sendPart(2e6, 4e6);
  await server.stop('SIGKILL');
  await server.start();
  t.match(await api(`PUT ${path}`, bytes.subarray(5e6), range(5e6)), {
    status: 409,
    body: { error: { received: 4e6 } },
  });
  t.equal(
    (await api(`PUT ${path}`, Buffer.alloc(0), { 'content-range': 'bytes 4000000-4000000/1' })).status,
    400,
    'its size cannot be understated',
  );
  t.match(await api.must(`PUT ${path}`, bytes.subarray(3e6), range(3e6)), { complete: true });
  await api.must('PUT /sites/large', { files: [{ path: 'large.bin', hash: sha256(bytes) }] });
  t.ok((await server.get('large', '/large.bin')).bytes.equals(bytes));
});

t.test("each retained release can be read back, and has a URL that follows the site's access rules", async (t) => {
  const first = await api.must('PUT /sites/story', {
    files: { 'index.html': 'first', 'a/b.bin': 'b' },
    labels: ['draft'],
  });
  await api.must('PUT /sites/story', page('second'));
  const releaseHost = new URL(first.releaseUrl).hostname.replace('.localhost', '');
  t.match(await server.get(releaseHost), { text: 'first', headers: { 'x-robots-tag': /noindex/ } });
  t.equal(await server.text('story', `/_berth/releases/${releaseHost.split('--')[0]}/`), 'first');
  t.equal(await statusOf(server, releaseHost.replace(/-\w{10}-/, '-0123456789-')), 404);
  t.match(await api('GET /sites/story/files/index.html?release=1'), {
    text: 'first',
    headers: { 'content-type': 'application/octet-stream', etag: first.commit },
  });
  t.equal(
    await must(run('tar', ['-tz'], { input: (await api('GET /sites/story/archive?release=1')).bytes })),
    'a/\na/b.bin\nindex.html\n',
  );
  t.equal(await must(alice.ssh('cat story index.html')), 'second');
  t.equal((await bobApi('GET /sites/story/files/index.html')).status, 404);
  t.match((await api.must('GET /sites?tag=draft')).items, noExtraItems([{ name: 'story' }]));

  await must(alice.ssh('share private story'));
  t.same(
    [
      await statusOf(server, releaseHost),
      await statusOf(server, 'story', `/_berth/releases/${releaseHost.split('--')[0]}/`),
    ],
    [404, 404],
  );
  t.equal((await server.get(releaseHost, '/', { headers: { authorization: `Bearer ${api.token}` } })).text, 'first');

  await must(alice.ssh('share add story bob --role deploy'));
  t.match(await bobApi('POST /sites/story/fork', { to: 'sequel' }), { status: 201 });
  t.match(await bob.json('show sequel'), { role: 'owner', visibility: 'private' });
  t.equal(await (await cloneSite(bob, 'sequel')).git('rev-list', '--count', 'HEAD'), '2\n');
  t.match(await bobApi('PUT /sites/story?expires=1s', page('x')), { status: 403 });
});

t.test('an expired site answers 410 until its expiry date is removed', async (t) => {
  await api.must('PUT /sites/brief?expires=1s', page('brief'));
  await untilGone(server, 'brief');
  t.match((await api.must('PUT /sites/brief', page('again'))).warnings, noExtraItems([/expires=never/]));
  await api.must('PATCH /sites/brief/settings', { expires: 'never' });
  t.equal(await server.text('brief'), 'again');
  t.same(server.errors(), []);
});
