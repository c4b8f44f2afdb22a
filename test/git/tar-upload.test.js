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

/** Builds a tar of an index.html followed by these entries, whose headers may be invalid. */
function forgeTar(...entries) {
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

t.test('a tar or tar.gz in GNU, pax or ustar format creates a site and deploys it', async (t) => {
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

t.test('a single top-level folder is stripped, unless the dir setting names it', async (t) => {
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
    'a missing dash is pointed out',
  );
});

t.test('an upload becomes a commit on the deploy branch, which can be pulled and built on', async (t) => {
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
  const whole = forgeTar({ path: 'a', content: randomBytes(100_000) });
  const cases = [
    ['parent path', forgeTar({ path: '../x' }), /leads outside/],
    ['absolute path', forgeTar({ path: '/tmp/x' }), /leads outside/],
    ['hard link out', forgeTar({ path: 'x', type: 'Link', linkpath: '../y' }), /leads outside/],
    ['hard link to nothing', forgeTar({ path: 'x', type: 'Link', linkpath: 'y' }), /hard link to no file/],
    [
      'write through a link',
      forgeTar({ path: 'x', type: 'SymbolicLink', linkpath: '/tmp' }, { path: 'x/y' }),
      /both a folder/,
    ],
    ['duplicate', forgeTar({ path: 'index.html' }), /twice/],
    ['device', forgeTar({ path: 'x', type: 'CharacterDevice' }), /not a plain file/],
    ['sparse file', forgeTar({ path: 'x', type: 'SparseFile' }), /not a plain file/],
    ["git's short name", forgeTar({ path: 'git~1/config' }), /Git cannot store/],
    [
      'too many files',
      forgeTar(...Array.from({ length: 50 }, (_, index) => ({ path: `f${index}` }))),
      /more than 50 files/,
    ],
    ['too large', forgeTar({ path: 'x', content: randomBytes(4e6) }), /larger than 3 MB/],
    ['inflates too far', gzipSync(forgeTar({ path: 'x', content: Buffer.alloc(50e6) })), /more than 5 MB/],
    ['cut in a file', whole.subarray(0, 50_000), /not a whole tar/],
    ['cut between files', whole.subarray(0, 1024), /not a whole tar/],
    ['cut gzip', gzipSync(whole).subarray(0, 50_000), /not a whole tar/],
    ['zip', Buffer.from('PK\x03\x04 and so on'), /not a whole zip/],
    ['text', Buffer.from('<h1>hello</h1>'.repeat(100)), /not a whole tar/],
    ['nothing', Buffer.alloc(0), /Nothing arrived/],
  ];
  for (const [title, archive, message] of cases)
    t.match(await upload('target', archive), { status: 1, stderr: message }, title);
  t.equal((await upload('never', forgeTar({ path: '../x' }))).status, 1);

  t.equal((await user.ssh('show never')).status, 1);
  t.equal(await server.text('target'), 'kept');
  t.equal((await user.json('releases target')).length, 1);
  t.same(readdirSync(join(server.data, 'storage/scratch')), []);
  t.same(server.errors(), []);
});
