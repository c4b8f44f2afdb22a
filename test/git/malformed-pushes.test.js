import { createHash } from 'node:crypto';
import t from 'tap';
import { must } from '../support/run.js';
import { startServer } from '../support/server.js';
import { createUser } from '../support/user.js';

const server = await startServer(t);
const user = await createUser(server, 'alice');

/** Pushes the tree that `build` returns. Trees are written as raw objects, so they can hold what git would refuse. */
async function pushTree(name, build) {
  const site = await user.repository(name, { 'index.html': 'x' });
  const git = async (input, ...args) => (await must(user.git(args, { cwd: site.folder, input }))).trim();
  const tree = (...items) => {
    const parts = items.flatMap(([mode, item, oid]) => [Buffer.from(`${mode} ${item}\0`), Buffer.from(oid, 'hex')]);
    return git(Buffer.concat(parts), 'hash-object', '-w', '-t', 'tree', '--literally', '--stdin');
  };
  const top = await build(tree, await git('x', 'hash-object', '-w', '--stdin'));
  return site.push(`${await git('', 'commit-tree', '-m', 'x', top)}:refs/heads/main`);
}

t.test('a tree with an unsafe name is not stored', async (t) => {
  for (const name of ['..', '.git', '.GIT', 'a/b']) {
    const pushed = await pushTree('unsafe', async (tree, blob) =>
      tree([40000, name, await tree([100644, 'x', blob])], [100644, 'index.html', blob]),
    );
    t.match(pushed, { status: 1, stderr: /unsafe or malformed/ }, name);
  }
  t.equal((await user.ssh('show unsafe')).status, 1);
});

t.test('a tree with a name longer than 255 characters is not stored', async (t) => {
  const pushed = (length) =>
    pushTree('long', (tree, blob) => tree([100644, 'a'.repeat(length), blob], [100644, 'index.html', blob]));
  t.match(await pushed(256), { status: 1, stderr: /longer than 255 characters/ });
  t.match(await pushed(255), { status: 0 });
});

t.test('an invalid or repeated ref name is refused before the site is created', async (t) => {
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

t.test('a tiny tree that expands to a huge number of files is refused without being walked', async (t) => {
  const pushed = await pushTree('bomb', async (tree, blob) => {
    let oid = await tree(...[...'abcdefghij'].map((name) => [100644, name, blob]));
    for (let level = 0; level < 12; level++) oid = await tree(...[...'abcdefghij'].map((name) => [40000, name, oid]));
    return oid;
  });
  t.match(pushed, { status: 1, stderr: /more than 100,000 files/ });
});
