import { randomBytes } from 'node:crypto';
import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import t from 'tap';
import { apiAs, page } from '../support/api.js';
import { noExtraItems } from '../support/patterns.js';
import { must, run, scratch, utf16, writeFiles } from '../support/run.js';
import { startServer } from '../support/server.js';
import { createUser } from '../support/user.js';
import { cloneSite, statusOf } from './sites.js';

const server = await startServer(t);
const alice = await createUser(server, 'alice');
const api = await apiAs(server, alice);

async function curl(path, cwd, ...flags) {
  const url = `http://localhost:${server.ports.http}/api/v1${path}`;
  const { stdout } = await run('curl', ['-sS', '-H', '@-', ...flags, url], {
    cwd,
    input: `Authorization: Bearer ${api.token}`,
  });
  return JSON.parse(stdout);
}

/**
 * Builds a zip with Python, which can imitate the tools of other systems. An entry is `[name, content, { field: value }]`.
 * `replacements` swaps bytes in the finished archive, to get names that Python would not write.
 */
async function zipOf(entries, replacements = []) {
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
    replacements.reduce((text, [from, to]) => text.replaceAll(from, to), bytes.toString('latin1')),
    'latin1',
  );
}

t.test('curl can publish JSON, an HTML page, a single file, a form, and each kind of archive', async (t) => {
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
  t.hasStrict(await server.get(name), { status: 302, headers: { location: '/data.json' } });
  t.equal(await server.text(name, '/data.json'), '{"files": 1}');
  t.match(await curl('/sites', folder, '--data-binary', '@site/big.bin'), { error: { code: 'usage', fix: /as=/ } });
  t.match(await curl('/sites', folder, '-H', 'Content-Type: multipart/form-data; boundary=x', '-d', '--x\r\nbroken'), {
    error: { code: 'usage' },
  });
  t.match(await alice.ssh('deploy note - --as note.md', { input: '# Note' }), { status: 0 });
});

t.test('an upload without index.html gets an escaped file listing, but a push needs viewer=true for one', async (t) => {
  await api.must('PUT /sites/files', { files: { '<b>.txt': 'a', 'sub/c.txt': 'c', '.env': 'A=1' } });
  const { text } = await server.get('files', '/', { headers: { accept: 'text/html' } });
  t.match(text, /href="\/sub\/".*href="\/%3Cb%3E.txt">&#60;b&#62;.txt</s);
  t.notMatch(text, '.env');
  t.match(await (await alice.repository('source', { 'a.txt': 'a' })).push(), { status: 1, stderr: /viewer=true/ });
  t.match(await api('PUT /sites/project', { files: { 'notes.txt': 'a', 'dist/index.html': 'b' } }), {
    status: 422,
    message: /dist\/index.html exists/,
  });
  const repository = await cloneSite(alice, 'files');
  await repository.git('commit', '--allow-empty', '-m', 'More files');
  await repository.git('push');
  await api.must('PUT /sites/files', page('now a site'));
  t.match(await (await alice.repository('files', { 'main.c': '' })).push('--force', 'HEAD'), {
    status: 1,
    stderr: /viewer=true/,
  });
  await api.must('PUT /sites/indexed', { files: { 'index.html': 'a', 'sub/c.txt': 'c' } });
  t.equal(await statusOf(server, 'indexed', '/sub/'), 404);
});

t.test('zips from Windows, macOS and Linux give the same site', async (t) => {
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
    noExtraItems([{ kind: 'link' }, { path: 'real', executable: true }, { path: 'sub/café.txt' }]),
  );
  t.match(await alice.ssh('deploy linux -', { input: zips.finder }), { status: 0 });
});

t.test('decompression bombs, path traversal and colliding entries are refused, and change nothing', async (t) => {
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
  const encrypted = Buffer.from(plain);
  encrypted[encrypted.lastIndexOf('PK\x01\x02') + 8] = 1;
  const cases = [
    [await zipOf([['zeros', 120e6]]), /more than 200 times/],
    [understated, /not a whole zip/],
    [overlapping, /overlap/],
    [gzipSync(gzipSync(Buffer.alloc(1024))), /gzipped twice/],
    [gzipSync(Buffer.alloc(120e6)), /more than 200 times/],
    [{ files: [{ path: '.gitmodules', link: 'a' }] }, /.gitmodules/],
    [encrypted, /password|not a whole zip/],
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
  t.equal(await (await cloneSite(alice, 'target')).git('rev-list', '--count', 'HEAD'), '1\n');
  t.same(readdirSync(join(server.data, 'storage/scratch')), []);
  t.same(server.errors(), []);
});
