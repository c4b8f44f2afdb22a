import { createHash, randomBytes } from 'node:crypto';
import t from 'tap';
import { must } from '../support/run.js';
import { startServer } from '../support/server.js';
import { createUser } from '../support/user.js';

const server = await startServer(t, {
  BERTH_LIMIT_PUSH: '1MB',
  BERTH_LIMIT_FILES: '20',
  BERTH_LIMIT_DEPTH: '3',
  BERTH_LIMIT_SITE: '2MB',
  BERTH_LIMIT_REPOSITORY: '2MB',
  BERTH_LIMIT_RULES: '5',
  BERTH_LIMIT_REFS: '3',
});
const user = await createUser(server, 'alice');
const numbered = (count) => Object.fromEntries(Array.from({ length: count }, (_, index) => [`f${index}`, `${index}`]));
const rules = (count) => ({ _redirects: '/a /b\n'.repeat(count) });
let sites = 0;

/** `within` deploys. `beyond` is refused with `message`, and changes nothing. */
function limit(title, within, beyond, message) {
  t.test(title, async (t) => {
    const name = `limit-${++sites}`;
    const site = await user.site(name, { 'index.html': 'kept', ...within });
    const { status, stderr } = await site.deploy({ ...beyond, 'index.html': 'lost' });
    t.not(status, 0);
    t.match(stderr, message);
    t.equal(await server.text(name), 'kept');
  });
}

limit('files', numbered(19), numbered(20), /more than 20 files[\s\S]*BERTH_LIMIT_FILES/);
limit('depth', { 'a/b/c/f': 'x' }, { 'a/b/c/d/f': 'x' }, /more than 3 deep/);
limit(
  'size of a push',
  { a: randomBytes(990_000) },
  { b: randomBytes(5e6) },
  /larger than 1 MB[\s\S]*BERTH_LIMIT_PUSH/,
);
limit('size of a site', { a: Buffer.alloc(2e6 - 4) }, { b: 'x' }, /more than 2 MB[\s\S]*BERTH_LIMIT_SITE/);
limit('rules', rules(5), rules(6), /_redirects has more than 5 rules, which is the limit/);
limit(
  'bad lines, which count as rules',
  { _headers: 'x\n'.repeat(5) },
  { _headers: 'x\n'.repeat(1e5) },
  /counting 6 bad lines/,
);
limit('a password that would not be enforced', {}, { _headers: '/*\n  Basic-Auth: a:b\n' }, /would be public/);

limit(
  'a role that would not be enforced',
  { _redirects: '/a role=:r /b/:r' },
  { _redirects: '/a/* /a/:splat 200! Role=admin' },
  /would be public/,
);

t.test('size of a history', async (t) => {
  const site = await user.site('history', { 'index.html': 'x', a: randomBytes(900_000) });
  await must(site.deploy({ a: randomBytes(900_000) }));
  t.match(await site.deploy({ a: randomBytes(900_000) }), { status: 1, stderr: /history past 2 MB/ });
});

t.test('refs in a push', async (t) => {
  const site = await user.repository('refs', { 'index.html': 'x' });
  const refs = (...names) => names.map((name) => `HEAD:refs/heads/${name}`);
  t.match(await site.push(...refs('a', 'b', 'c', 'd')), { status: 1, stderr: /more than 3 refs/ });
  t.equal((await site.push(...refs('a', 'b', 'c'))).status, 0);
});

/** Makes trees by hand, as git's porcelain never would, and pushes the outermost. */
async function pushTree(pusher, name, build) {
  const site = await pusher.repository(name, { 'index.html': 'x' });
  const git = async (input, ...args) => (await must(pusher.git(args, { cwd: site.folder, input }))).trim();
  const tree = (...items) => {
    const parts = items.flatMap(([mode, item, oid]) => [Buffer.from(`${mode} ${item}\0`), Buffer.from(oid, 'hex')]);
    return git(Buffer.concat(parts), 'hash-object', '-w', '-t', 'tree', '--literally', '--stdin');
  };
  const top = await build(tree, await git('x', 'hash-object', '-w', '--stdin'));
  return site.push(`${await git('', 'commit-tree', '-m', 'x', top)}:refs/heads/main`);
}

t.test('a tree with an unsafe name is not stored', async (t) => {
  for (const name of ['..', '.git', '.GIT', 'a/b']) {
    const pushed = await pushTree(user, 'unsafe', async (tree, blob) =>
      tree([40000, name, await tree([100644, 'x', blob])], [100644, 'index.html', blob]),
    );
    t.match(pushed, { status: 1, stderr: /unsafe or malformed/ }, name);
  }
  t.equal((await user.ssh('show unsafe')).status, 1);
});

t.test('a tree with a name that no disk could hold is not stored', async (t) => {
  const pushed = (length) =>
    pushTree(user, 'long', (tree, blob) => tree([100644, 'a'.repeat(length), blob], [100644, 'index.html', blob]));
  t.match(await pushed(256), { status: 1, stderr: /longer than 255 characters/ });
  t.match(await pushed(255), { status: 0 });
});

t.test("a ref's name that git's own client would never send is refused before anything is made", async (t) => {
  const [none, some] = ['0', '1'].map((digit) => digit.repeat(40));
  const head = Buffer.from('PACK\0\0\0\x02\0\0\0\0');
  const emptyPack = Buffer.concat([head, createHash('sha1').update(head).digest()]);
  const packet = (text) => `${(text.length + 4).toString(16).padStart(4, '0')}${text}`;
  for (const refs of [
    ['refs/heads/../../../stray'],
    ['refs/heads/a\rend'],
    ['refs/heads/a\nend'],
    ['refs/heads/a b'],
    ['refs/heads/main', 'refs/heads/main'],
  ]) {
    const commands = refs.map((ref) => packet(`${none} ${some} ${ref}\0report-status side-band-64k`)).join('');
    const input = Buffer.concat([Buffer.from(`${commands}0000`), emptyPack]);
    t.match(
      await user.ssh('git-receive-pack odd', { input }),
      { status: 1, stdout: /not the name of a ref|in this push twice/ },
      JSON.stringify(refs),
    );
  }
  t.equal((await user.ssh('show odd')).status, 1);
});

t.test('a tiny tree that unfolds into many files is refused without being walked', async (t) => {
  const roomy = await createUser(await startServer(t), 'bob');
  const pushed = await pushTree(roomy, 'bomb', async (tree, blob) => {
    let oid = await tree(...[...'abcdefghij'].map((name) => [100644, name, blob]));
    for (let level = 0; level < 12; level++) oid = await tree(...[...'abcdefghij'].map((name) => [40000, name, oid]));
    return oid;
  });
  t.match(pushed, { status: 1, stderr: /more than 100,000 files/ });
});
