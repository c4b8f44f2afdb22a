import { generateKeyPairSync, randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { readdirSync, readFileSync, utimesSync } from 'node:fs';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import t from 'tap';
import { apiAs, apiOf, page, sha256 } from '../support/api.js';
import { noExtraItems } from '../support/patterns.js';
import { must, run, scratch, until, utf16, writeFiles } from '../support/run.js';
import { startServer } from '../support/server.js';
import { createAdmin, createUser } from '../support/user.js';

const server = await startServer(t, { BERTH_LIMIT_ANONYMOUS_SITE: '100KB', BERTH_LIMIT_ANONYMOUS_DAILY: '3' });
const [alice, bob] = [await createAdmin(server), await createUser(server, 'bob')];
const [api, bobs] = await Promise.all([apiAs(server, alice), apiAs(server, bob)]);
const statusOf = async (name, path) => (await server.get(name, path, { secure: false })).status;
/** A request that is under way at that very moment is cut. */
const untilGone = (name) => until(async () => [404, 410].includes(await statusOf(name).catch(() => undefined)));

async function curl(path, cwd, ...flags) {
  const url = `http://localhost:${server.ports.http}/api/v1${path}`;
  const { stdout } = await run('curl', ['-sS', '-H', '@-', ...flags, url], {
    cwd,
    input: `Authorization: Bearer ${api.token}`,
  });
  return JSON.parse(stdout);
}

/** Python writes what other systems' tools do. An entry is `[name, content, { field: value }]`, and `rename` swaps bytes afterwards. */
async function zipOf(entries, rename = []) {
  const script = `
import io, json, sys, warnings, zipfile
warnings.simplefilter('ignore')
out = io.BytesIO()
with zipfile.ZipFile(out, 'w') as archive:
    for name, content, *more in json.load(sys.stdin):
        info = zipfile.ZipInfo(name)
        info.create_system, info.compress_type = 0, zipfile.ZIP_DEFLATED
        for field, value in (more[0] if more else {}).items(): setattr(info, field, value)
        archive.writestr(info, bytes(content) if isinstance(content, int) else content)
sys.stdout.buffer.write(out.getvalue())`;
  const { bytes } = await run('python3', ['-c', script], { input: JSON.stringify(entries) });
  return Buffer.from(
    rename.reduce((text, [from, to]) => text.replaceAll(from, to), bytes.toString('latin1')),
    'latin1',
  );
}

async function cloned(name, user = alice) {
  const folder = scratch();
  await must(user.git(['clone', '-q', user.remote(name), folder]));
  return { folder, git: (...args) => must(user.git(args, { cwd: folder })) };
}

t.test('with no account: publish, patch, claim, clone, commit and push, and the history is whole', async (t) => {
  const made = await apiOf(server)('POST /sites', { name: 'paypal', ...page('one') });
  t.match(
    made,
    noExtraItems({
      status: 201,
      body: { name: /^\w+-\w+-\w{8}$/, release: 1, warnings: [/name is generated/], claimCommand: /claim berth_/ },
    }),
  );
  const { name, claimToken, expiresAt } = made.body;
  t.ok(Math.abs(Date.parse(expiresAt) - Date.now() - 864e5) < 6e5);
  t.match(await server.get(name), { text: 'one', headers: { 'x-robots-tag': /noindex/ } });

  const holder = apiOf(server, claimToken);
  await holder.must(`PATCH /sites/${name}`, page('two', 'more.txt'));
  t.equal((await holder(`GET /sites/${name}/files/more.txt`)).text, 'two');
  await must(bob.ssh(`claim ${claimToken}`));
  t.equal((await holder(`DELETE /sites/${name}`)).status, 401);
  t.match(await alice.ssh(`claim ${claimToken}`), { status: 1, stderr: /wrong or used/ });
  t.notOk((await server.get(name)).headers['x-robots-tag']);

  const { folder, git } = await cloned(name, bob);
  writeFiles(folder, { 'index.html': 'three' });
  await git('commit', '-qam', 'By hand');
  await git('push', '-q');
  t.same([await server.text(name), await server.text(name, '/more.txt')], ['three', 'two']);
  t.equal(await git('log', '--format=%an %s'), 'bob By hand\nanonymous Patch\nanonymous Upload\n');
  t.match(await bob.json(`show ${name}`), { expiresAt: null, role: 'owner' });
  t.notMatch(await must(alice.ssh('admin audit')), claimToken);
});

t.test('a site with no account is static, small, its own, rationed, and soon gone', async (t) => {
  const nobody = apiOf(server, undefined, { localAddress: '127.0.0.2' });
  t.match(await nobody('POST /sites', page('x'.repeat(100_001))), { status: 413 });
  t.match(await nobody('POST /sites?private=true', page('x')), { status: 403 });
  t.match(await nobody('POST /sites', page('x'), { origin: 'https://elsewhere.test' }), { status: 401 });
  const files = { 'index.html': 'static', Procfile: 'web: true', 'package.json': '{"scripts": {"build": "false"}}' };
  const [first, second] = [
    await nobody.must('POST /sites', { files }),
    await nobody.must('POST /sites', page('second')),
  ];
  t.match(first.warnings, noExtraItems([/nothing is built or run/]));
  await nobody.must('POST /sites', page('third'));
  t.match(await nobody('POST /sites', page('fourth')), { status: 429, headers: { 'retry-after': /^\d+$/ } });

  const holder = apiOf(server, first.claimToken);
  for (const line of [
    `PUT /sites/${second.name}`,
    `DELETE /sites/${second.name}`,
    'PUT /sites/fresh',
    'POST /sites',
    'POST /tokens',
    `POST /sites/${first.name}/missing`,
  ])
    t.equal(
      (await holder(line, line.includes('sites') && !line.startsWith('DELETE') ? page('x') : {})).status,
      403,
      line,
    );
  for (const line of ['ls', `share private ${first.name}`, `set ${first.name} expires=never`])
    t.equal((await holder('POST /exec', line)).status, 403, line);
  t.equal((await nobody(`PUT /sites/${first.name}`, page('x'))).status, 401);
  t.match(await holder(`PATCH /sites/${first.name}`, { files: [{ path: 'a', hash: sha256('second') }] }), {
    code: 'missing_content',
  });
  await holder.must(`DELETE /sites/${first.name}`);
  t.equal(await statusOf(first.name), 404);

  await server.sql("update apps set expires_at = now() - interval '25 hours' where name = $1", [second.name]);
  await untilGone(second.name);
  t.match(await bob.ssh(`claim ${second.claimToken}`), { status: 1 });
});

t.test('curl publishes JSON, a page, any one file, a form, and each kind of archive', async (t) => {
  const bytes = randomBytes(1.5e6);
  const folder = writeFiles(scratch(), {
    'site/index.html': '<h1>hi</h1>',
    'site/css/ä b.css': 'p{}',
    'site/big.bin': bytes,
    'data.json': '{"files": 1}',
  });
  writeFiles(folder, {
    'list.json': utf16(
      JSON.stringify({ name: 'listed', files: [{ path: 'index.html', content: 'aGk=', encoding: 'base64' }] }),
    ),
  });
  await must(
    run('sh', ['-c', 'tar -cf s.tar site && tar -czf s.tgz -C site . && python3 -m zipfile -c s.zip site'], {
      cwd: folder,
    }),
  );
  const wholeSite = [
    ...['s.tar', 's.tgz', 's.zip'].map((file) => ['--data-binary', `@${file}`]),
    ['-F', 'file=@s.zip'],
    [
      '-F',
      'file=@site/index.html',
      '-F',
      'css/ä b.css=@site/css/ä b.css',
      '-F',
      'file=@site/big.bin',
      '-F',
      'message=From a form',
    ],
    ['-H', 'Transfer-Encoding: chunked', '-H', 'Content-Type: application/zip', '--data-binary', '@s.zip'],
  ];
  for (const flags of wholeSite) {
    const { name, url } = await curl('/sites', folder, ...flags);
    t.same(
      [url, await server.text(name), await server.text(name, encodeURI('/css/ä b.css'))],
      [`https://${name}.localhost:${server.ports.https}`, '<h1>hi</h1>', 'p{}'],
      flags.join(' '),
    );
    t.ok((await server.get(name, '/big.bin')).bytes.equals(bytes));
  }
  t.match(await curl('/sites', folder, '--data-binary', '@list.json'), { name: 'listed' });
  t.match(
    await curl('/sites', folder, '--data-binary', '@list.json'),
    { error: { code: 'exists' } },
    'POST never replaces',
  );
  t.equal(await server.text((await curl('/sites', folder, '--data-binary', '@site/index.html')).name), '<h1>hi</h1>');

  const { name } = await curl(
    '/sites?as=data.json',
    folder,
    '-H',
    'Content-Type: application/json',
    '--data-binary',
    '@data.json',
  );
  t.match(await server.get(name), { status: 302, headers: { location: '/data.json' } });
  t.equal(await server.text(name, '/data.json'), '{"files": 1}');
  t.match(await curl('/sites', folder, '--data-binary', '@site/big.bin'), { error: { code: 'usage', fix: /as=/ } });
  t.match(await curl('/sites', folder, '-H', 'Content-Type: multipart/form-data; boundary=x', '-d', '--x\r\nbroken'), {
    error: { code: 'usage' },
  });
  t.match(await alice.ssh('deploy note - --as note.md', { input: '# Note' }), { status: 0 });
});

t.test('files with no index.html are listed as text, and a push needs viewer=true for that', async (t) => {
  await api.must('PUT /sites/files', { files: { '<b>.txt': 'a', 'sub/c.txt': 'c', '.env': 'A=1' } });
  const { text } = await server.get('files', '/', { headers: { accept: 'text/html' } });
  t.match(text, /href="\/sub\/".*href="\/%3Cb%3E.txt">&#60;b&#62;.txt</s);
  t.notMatch(text, '.env');
  t.match(await (await alice.repository('source', { 'a.txt': 'a' })).push(), { status: 1, stderr: /viewer=true/ });
  t.match(await api('PUT /sites/project', { files: { 'notes.txt': 'a', 'dist/index.html': 'b' } }), {
    status: 422,
    message: /dist\/index.html exists/,
  });
  const repository = await cloned('files');
  await repository.git('commit', '--allow-empty', '-m', 'More files');
  await repository.git('push');
  await api.must('PUT /sites/files', page('now a site'));
  t.match(await (await alice.repository('files', { 'main.c': '' })).push('--force', 'HEAD'), {
    status: 1,
    stderr: /viewer=true/,
  });
  await api.must('PUT /sites/indexed', { files: { 'index.html': 'a', 'sub/c.txt': 'c' } });
  t.equal(await statusOf('indexed', '/sub/'), 404);
});

t.test('zips from Windows, macOS and Linux come out the same', async (t) => {
  const unix = (mode) => ({ create_system: 3, external_attr: mode * 65_536 });
  const zips = {
    powershell: await zipOf(
      [
        ['site\\index.html', 'hi'],
        ['site\\sub\\', ''],
        ['site\\sub\\cafX.txt', 'coffee'],
        ['site\\Thumbs.db', ''],
      ],
      [['cafX', 'caf\x82']],
    ),
    finder: await zipOf(
      [
        ['site/index.html', 'hi'],
        ['site/sub/cafeXX.txt', 'coffee'],
        ['__MACOSX/site/._index.html', ''],
        ['.DS_Store', ''],
      ],
      [['cafeXX', 'cafe\xcc\x81']],
    ),
    linux: await zipOf([
      ['index.html', 'real', unix(0o120777)],
      ['real', 'hi', unix(0o100755)],
      ['sub/café.txt', 'coffee', { compress_type: 0 }],
    ]),
  };
  for (const [name, zip] of Object.entries(zips)) {
    await api.must(`PUT /sites/${name}`, zip);
    t.same([await server.text(name), await server.text(name, encodeURI('/sub/café.txt'))], ['hi', 'coffee'], name);
  }
  t.match(
    (await api.must('GET /sites/linux/files')).files,
    noExtraItems([{ kind: 'link' }, { path: 'real', executable: true }]),
  );
  t.match(await alice.ssh('deploy linux -', { input: zips.finder }), { status: 0 });
});

t.test('bombs, paths that climb out and entries that collide are refused, and change nothing', async (t) => {
  await api.must('PUT /sites/target', page('kept'));
  const plain = await zipOf([['index.html', 'hello there', { compress_type: 0 }]]);
  const understated = await zipOf([['index.html', 1e6]]);
  understated.writeUInt32LE(10, understated.lastIndexOf('PK\x01\x02') + 24);
  const overlapping = await zipOf([
    ['a', 'x'],
    ['b', 'y'],
  ]);
  for (const at of [overlapping.indexOf('PK\x01\x02'), overlapping.lastIndexOf('PK\x01\x02')])
    overlapping.writeUInt32LE(overlapping.length - 80, at + 20);
  const locked = Buffer.from(plain);
  locked[locked.lastIndexOf('PK\x01\x02') + 8] = 1;
  const cases = [
    [await zipOf([['zeros', 120e6]]), /more than 200 times/],
    [understated, /not a whole zip/],
    [overlapping, /overlap/],
    [gzipSync(gzipSync(Buffer.alloc(1024))), /gzipped twice/],
    [gzipSync(Buffer.alloc(120e6)), /more than 200 times/],
    [{ files: [{ path: '.gitmodules', link: 'a' }] }, /.gitmodules/],
    [locked, /password|not a whole zip/],
    [Buffer.from(plain.toString('latin1').replace('hello', 'jello'), 'latin1'), /checksum/],
    [plain.subarray(0, -10), /not a whole zip/],
    [await zipOf([['a', 'x', { compress_type: 12 }]]), /unusual method/],
    ...(await Promise.all(
      ['../x', 'a\\..\\..\\x', '/x', 'C:\\x'].map(async (name) => [await zipOf([[name, 'x']]), /leads outside/]),
    )),
    [
      await zipOf([
        ['a', '1'],
        ['a', '2'],
      ]),
      /twice/,
    ],
    [{ files: { 'é.txt': '1', 'e\u0301.txt': '2' } }, /twice/],
    [{ files: { a: '1', './a': '2' } }, /twice/],
    [{ files: { a: '1', 'a/b': '2' } }, /both a folder/],
    [page('x', 'a\0b'), /zero byte/],
    [page('x', 'a'.repeat(256)), /longer than 255/],
    [{ files: { a: '', '.GIT. /config': '' } }, /Git cannot store/],
    [{ files: [{ path: 'a', content: '!', encoding: 'base64' }] }, /not base64/],
    [{ files: [{ path: 'a' }] }, /files\[0\] needs exactly one/],
    [{ files: [{ path: 'a', delete: true }] }, /Only a patch/],
    [Buffer.from('{"files": [hunter2'), /^That is not valid JSON \((?!.*hunter2)/],
  ];
  for (const [body, message] of cases)
    t.match(await api('PUT /sites/target', body), { status: 400, message }, `${message}`);
  t.match(await api('PUT /sites/target', Buffer.from(`{"files":[${'{},'.repeat(6e5)}{}]}`)), {
    status: 413,
    message: /values/,
  });
  t.equal((await api('PUT /sites/never', page('x', '../x'))).status, 400);
  t.same([await server.text('target'), (await api('GET /sites/never')).status], ['kept', 404]);
  t.equal(await (await cloned('target')).git('rev-list', '--count', 'HEAD'), '1\n');
  t.same(readdirSync(join(server.data, 'storage/scratch')), []);
});

t.test('a patch changes only what it names, and If-Match lets one of two rivals win', async (t) => {
  const start = { 'index.html': 'home', 'old/a.txt': 'a', 'run.sh': '', '😀': '', ｚ: '' };
  const { headers } = await api('PUT /sites/wiki', {
    files: Object.entries(start).map(([path, content]) => ({ path, content, executable: path === 'run.sh' })),
  });
  const rivals = await Promise.all(
    ['one', 'two'].map((text) => api('PATCH /sites/wiki', page(text), { 'if-match': headers.etag })),
  );
  t.same(rivals.map(({ status }) => status).sort(), [200, 412]);
  t.equal(rivals.find(({ code }) => code).body.error.commit, rivals.find(({ code }) => !code).body.commit);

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
  t.equal(await (await cloned('wiki')).git('fsck', '--strict', '--no-dangling'), '');
});

t.test('a patch mends a failed publish, and does not undo a rollback', async (t) => {
  await api.must('PUT /sites/mend', page('good'));
  t.match(await api('PATCH /sites/mend', { files: { 'berth.json': '{', 'new.txt': 'new' } }), {
    status: 422,
    body: { error: { log: Array } },
  });
  t.equal(await statusOf('mend', '/new.txt'), 404);
  await api.must('PATCH /sites/mend', { files: { 'berth.json': null, 'index.html': 'bad' } });
  t.equal(await server.text('mend', '/new.txt'), 'new');
  await api('PATCH /sites/mend', { files: { 'berth.json': '[' } });
  t.match(await api('PATCH /sites/mend', page('x'), { 'if-match': '3' }), {
    body: { error: { fix: /release 4, which failed/ } },
  });
  const { commit } = await api.must('POST /sites/mend/rollback');
  await api.must('PATCH /sites/mend', page('later', 'later.txt'), { 'if-match': `"${commit}"` });
  t.same([await server.text('mend'), await statusOf('mend', '/new.txt')], ['good', 404]);
});

t.test('a lock that a crash left on the branch does not stop publishing for good', async (t) => {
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

t.test('a manifest needs only what this account lacks, and says nothing of what others have', async (t) => {
  const contents = { 'index.html': 'pushed page', '.hidden': 'not served', 'a.txt': 'unchanged' };
  await alice.site('docs', contents);
  await api.must('PUT /sites/elsewhere', page('in another site'));
  await bobs.must('PUT /sites/his', page('only bob has this'));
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
    'nor of other sites, to a token for one',
  );

  t.match(await api(`PUT /uploads/${missing[0].hash}`, Buffer.from('something else')), {
    status: 400,
    code: 'wrong_hash',
  });
  for (const text of lacking) await api.must(`PUT /uploads/${sha256(text)}`, Buffer.from(text));
  t.match(await bobs.must(`GET /uploads/${missing[0].hash}`), { received: 0, complete: false });
  await api.must('PUT /sites/docs', manifest);
  const { folder } = await cloned('docs');
  for (const [path, text] of Object.entries(wanted)) t.equal(readFileSync(join(folder, path), 'utf8'), text);
  t.same(readdirSync(join(server.data, 'storage/pieces')), []);
});

t.test('a large file resumes after a stalled connection, and after the server is killed', async (t) => {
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
  t.ok(
    await until(
      async () => (await server.sql("select 1 from apps where expires_at < now() - interval '1 day'")).length === 0,
    ),
    'the expired site is removed',
  );
});

t.test("each kept release can be read back, and has a URL under the site's access rules", async (t) => {
  const first = await api.must('PUT /sites/story', {
    files: { 'index.html': 'first', 'a/b.bin': 'b' },
    labels: ['draft'],
  });
  await api.must('PUT /sites/story', page('second'));
  const old = new URL(first.releaseUrl).hostname.replace('.localhost', '');
  t.match(await server.get(old), { text: 'first', headers: { 'x-robots-tag': /noindex/ } });
  t.equal(await server.text('story', `/_berth/releases/${old.split('--')[0]}/`), 'first');
  t.equal(await statusOf(old.replace(/-\w{10}-/, '-0123456789-')), 404);
  t.match(await api('GET /sites/story/files/index.html?release=1'), {
    text: 'first',
    headers: { 'content-type': 'application/octet-stream', etag: first.commit },
  });
  t.equal(
    await must(run('tar', ['-tz'], { input: (await api('GET /sites/story/archive?release=1')).bytes })),
    'a/\na/b.bin\nindex.html\n',
  );
  t.equal(await must(alice.ssh('cat story index.html')), 'second');
  t.equal((await bobs('GET /sites/story/files/index.html')).status, 404);
  t.match((await api.must('GET /sites?tag=draft')).items, { length: 1, 0: { name: 'story' } });

  await must(alice.ssh('share private story'));
  t.same([await statusOf(old), await statusOf('story', `/_berth/releases/${old.split('--')[0]}/`)], [404, 404]);
  t.equal((await server.get(old, '/', { headers: { authorization: `Bearer ${api.token}` } })).text, 'first');

  await must(alice.ssh('share add story bob --role deploy'));
  t.match(await bobs('POST /sites/story/fork', { to: 'sequel' }), { status: 201 });
  t.match(await bob.json('show sequel'), { role: 'owner', visibility: 'private' });
  t.equal(await (await cloned('sequel', bob)).git('rev-list', '--count', 'HEAD'), '2\n');
  t.match(await bobs('PUT /sites/story?expires=1s', page('x')), { status: 403 });
});

t.test('a site answers 410 once it expires, until that is lifted', async (t) => {
  await api.must('PUT /sites/brief?expires=1s', page('brief'));
  await untilGone('brief');
  t.match((await api.must('PUT /sites/brief', page('again'))).warnings, noExtraItems([/expires=never/]));
  await api.must('PATCH /sites/brief/settings', { expires: 'never' });
  t.equal(await server.text('brief'), 'again');
});

t.test(
  'a key or a credential is refused by push or upload, with its file and line, unless that is overridden',
  async (t) => {
    const key = generateKeyPairSync('ed25519').privateKey.export({ type: 'pkcs8', format: 'pem' });
    const token = `ghp_${randomBytes(18).toString('hex')}`;
    const repository = await alice.site('leaky', {
      'index.html': 'Tokens start with ghp_, and keys with -----BEGIN PRIVATE KEY-----',
    });
    const pushed = await repository.deploy({
      'js/app.js': `// one\n// two\nconst token = '${token}';`,
      'wide.pem': utf16(key),
    });
    t.match(pushed, {
      status: 1,
      stderr:
        /'js\/app.js', line 3, has a GitHub token, so nothing was published.*'wide.pem', line 1, has a private key/s,
    });
    t.notMatch(pushed.stderr + (await must(alice.ssh('logs leaky'))), token);
    t.equal(await statusOf('leaky', '/js/app.js'), 404);
    await repository.commit({});
    await must(repository.push('-o', 'allow-secrets', 'HEAD'));
    t.equal(await statusOf('leaky', '/js/app.js'), 200);

    const bundle = {
      files: { 'index.html': 'x', 'bundle.js': `${'// padding\n'.repeat(150_000)}${JSON.stringify(key)}` },
    };
    t.match(
      await api('PUT /sites/bundled', bundle),
      noExtraItems({
        status: 422,
        body: { error: { credentials: [{ path: 'bundle.js', line: 150_001 }] } },
      }),
    );
    await api.must('PUT /sites/bundled?allowSecrets=true', bundle);
  },
);

t.test(
  "a tier's storage bounds pushes, uploads, what is sent ahead, and what a small archive unpacks to",
  async (t) => {
    await must(alice.ssh('', { input: 'admin tier set tiny --storage 2M\nadmin tier bob tiny\n' }));
    const bytes = randomBytes(3e6);
    t.match(await bobs('PUT /sites/his?as=a.bin', bytes), { status: 403, code: 'quota' });
    t.match(await bobs(`PUT /uploads/${sha256(bytes)}`, bytes), { code: 'quota' });
    t.match(await bobs('PUT /sites/his', page('a'.repeat(3e6))), { code: 'quota' });
    t.match(await (await bob.repository('more', { 'index.html': bytes })).push(), {
      status: 1,
      stderr: /tier \(tiny\) allows 2 MiB/,
    });
    await bobs.must('PUT /sites/his', page('small'));
  },
);

t.test('a visitor reports a site, and an administrator takes it down whatever its owner deploys', async (t) => {
  await must(alice.ssh('admin tier bob default'));
  const { releaseUrl } = await bobs.must('PUT /sites/scam?as=big.txt', Buffer.alloc(30e6, 'a'));
  const nobody = apiOf(server);
  for (const url of ['scam.localhost/login', 'https://none.localhost'])
    t.equal((await nobody('POST /reports', { url, reason: 'Phishing\u001b[2J' })).status, 202);
  t.match(await server.get('scam', '/_berth/report'), {
    status: 303,
    headers: { location: /\/report\?url=scam.localhost/ },
  });
  t.match(await server.get('', '/report', { method: 'POST', body: 'url=his.localhost&reason=Spam' }), {
    status: 200,
    text: /Thank you/,
  });
  t.match(await alice.json('admin reports'), {
    length: 2,
    1: { name: 'scam', owner: 'bob', reason: 'Phishing\\u001b[2J' },
  });

  const [download] = await once(server.open('scam', '/big.txt').end(), 'response');
  await must(alice.ssh('admin takedown scam --reason Phishing'));
  await t.rejects(download.toArray(), /aborted/);
  await bobs.must('PUT /sites/scam', page('again'));
  t.same([await statusOf('scam'), await statusOf(new URL(releaseUrl).hostname.replace('.localhost', ''))], [410, 410]);
  t.match(await must(bob.ssh('show scam')), /Taken down +by an administrator: Phishing/);
  t.equal((await bobs('POST /sites/scam/fork', { to: 'scam-2' })).status, 409);
  await must(alice.ssh('admin restore scam'));
  t.equal(await server.text('scam'), 'again');
  t.same(server.errors(), []);
});
