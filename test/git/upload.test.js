import { randomBytes } from 'node:crypto';
import { linkSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import t from 'tap';
import { Header } from 'tar';
import { must, run, scratch, writeFiles } from '../support/run.js';
import { startServer } from '../support/server.js';
import { createUser } from '../support/user.js';

const server = await startServer(t, { BERTH_LIMIT_PUSH: '3MB', BERTH_LIMIT_SITE: '5MB', BERTH_LIMIT_FILES: '50' });
const user = await createUser(server, 'alice');
const upload = (name, input) => user.ssh(`deploy ${name} -`, { input });
const tarOf = async (folder, ...args) => (await run('tar', ['-c', '-C', folder, ...args])).bytes;

/** An archive with whatever headers it is told, after an index.html. */
function forged(...entries) {
  const blocks = [{ path: 'index.html' }, ...entries].flatMap(
    ({ content = Buffer.from('bad'), type = 'File', ...fields }) => {
      const body = type === 'File' ? content : Buffer.alloc(0);
      const header = new Header({ mode: 0o644, size: body.length, type, mtime: new Date(0), ...fields });
      header.encode();
      return [header.block, body, Buffer.alloc(-body.length & 511)];
    },
  );
  return Buffer.concat([...blocks, Buffer.alloc(1024)]);
}

t.test('a tar or tar.gz in any of the usual dialects creates a site and deploys', async (t) => {
  const long = `${'folder/'.repeat(20)}ü ñ.txt`;
  const big = randomBytes(1.5e6);
  const folder = writeFiles(scratch(), {
    'index.html': 'hi',
    [long]: 'deep',
    empty: '',
    big,
    soft: { link: 'index.html' },
    '.git/config': 'x',
  });
  linkSync(join(folder, 'index.html'), join(folder, 'hard'));
  for (const [name, ...args] of [
    ['gnu', '--format=gnu'],
    ['pax', '--format=pax', '-z'],
    ['ustar', '--format=ustar'],
  ]) {
    t.match(
      await upload(name, await tarOf(folder, ...args, '.')),
      { status: 0, stdout: /^Live at .*\(release 1\)\n$/ },
      name,
    );
    const texts = await Promise.all(
      ['/', '/soft', '/hard', '/empty', encodeURI(`/${long}`)].map((path) => server.text(name, path)),
    );
    t.same(texts, ['hi', 'hi', 'hi', '', 'deep']);
    t.ok((await server.get(name, '/big')).bytes.equals(big));
  }
});

t.test('one wrapping folder is taken as the top, unless it is the dir setting', async (t) => {
  const wrapped = await tarOf(writeFiles(scratch(), { 'dist/index.html': 'inside', '._dist': 'litter' }), '.');
  await must(upload('wrapped', wrapped));
  t.equal(await server.text('wrapped'), 'inside');
  await must(user.ssh('', { input: 'create named\nset named dir=dist\n' }));
  await must(upload('named', wrapped));
  t.equal(await server.text('named'), 'inside');
  await must(upload('named', await tarOf(writeFiles(scratch(), { 'index.html': 'bare' }), '.')));
  t.equal(await server.text('named'), 'bare', "the folder's contents alone are put where dir points");
  t.match(
    await user.ssh('deploy named', { input: wrapped }),
    { status: 2, stderr: 'deploy named -' },
    'a forgotten dash',
  );
});

t.test('an upload is a commit on the deploy branch, which can be pulled and pushed on', async (t) => {
  const site = await user.site('mixed', { 'index.html': 'pushed', 'gone.txt': 'x' }, { branch: 'trunk' });
  await must(upload('mixed', await tarOf(writeFiles(scratch(), { 'index.html': 'uploaded' }), '.')));
  t.equal((await server.get('mixed', '/gone.txt')).status, 404);
  await must(site.git('pull', '--ff-only', user.remote('mixed'), 'trunk'));
  t.equal(readFileSync(join(site.folder, 'index.html'), 'utf8'), 'uploaded');
  await must(site.deploy({ 'index.html': 'pushed again' }));
  t.equal(await server.text('mixed'), 'pushed again');
});

t.test('a hostile or broken archive is refused with the reason, and changes nothing', async (t) => {
  await user.site('target', { 'index.html': 'kept' });
  const whole = forged({ path: 'a', content: randomBytes(100_000) });
  const cases = [
    ['parent path', forged({ path: '../x' }), /leads outside/],
    ['absolute path', forged({ path: '/tmp/x' }), /leads outside/],
    ['hard link out', forged({ path: 'x', type: 'Link', linkpath: '../y' }), /leads outside/],
    ['hard link to nothing', forged({ path: 'x', type: 'Link', linkpath: 'y' }), /hard link to no file/],
    [
      'write through a link',
      forged({ path: 'x', type: 'SymbolicLink', linkpath: '/tmp' }, { path: 'x/y' }),
      /both a folder/,
    ],
    ['duplicate', forged({ path: 'index.html' }), /twice/],
    ['device', forged({ path: 'x', type: 'CharacterDevice' }), /not a plain file/],
    ['sparse file', forged({ path: 'x', type: 'SparseFile' }), /not a plain file/],
    ["git's short name", forged({ path: 'git~1/config' }), /Git cannot store/],
    [
      'too many files',
      forged(...Array.from({ length: 50 }, (_, index) => ({ path: `f${index}` }))),
      /more than 50 files/,
    ],
    ['too large', forged({ path: 'x', content: randomBytes(4e6) }), /larger than 3 MB/],
    ['inflates too far', gzipSync(forged({ path: 'x', content: Buffer.alloc(50e6) })), /more than 5 MB/],
    ['cut in a file', whole.subarray(0, 50_000), /not a whole tar/],
    ['cut between files', whole.subarray(0, 1024), /not a whole tar/],
    ['cut gzip', gzipSync(whole).subarray(0, 50_000), /not a whole tar/],
    ['zip', Buffer.from('PK\x03\x04 and so on'), /not a whole zip/],
    ['text', Buffer.from('<h1>hello</h1>'.repeat(100)), /not a whole tar/],
    ['nothing', Buffer.alloc(0), /Nothing arrived/],
  ];
  for (const [title, archive, message] of cases)
    t.match(await upload('target', archive), { status: 1, stderr: message }, title);
  t.equal((await upload('never', forged({ path: '../x' }))).status, 1);

  t.equal((await user.ssh('show never')).status, 1);
  t.equal(await server.text('target'), 'kept');
  t.equal((await user.json('releases target')).length, 1);
  t.same(readdirSync(join(server.data, 'storage/scratch')), []);
  t.same(server.errors(), []);
});
