import { randomBytes } from 'node:crypto';
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { must, run, scratch, writeFiles } from '../support/run.js';
import { startServer } from '../support/server.js';
import { createUser } from '../support/user.js';

const conflictingGitConfig =
  '[init]\ndefaultRefFormat = reftable\ndefaultObjectFormat = sha256\n[receive]\nmaxInputSize = 1\n';
const server = await startServer(t, {
  HOME: writeFiles(scratch(), { '.gitconfig': conflictingGitConfig }),
  GIT_DEFAULT_HASH: 'sha256',
});
const user = await createUser(server, 'alice');
const live = async (name) => (await user.json(`releases ${name}`)).find((release) => release.live);

t.test("the first branch pushed is deployed whatever its name, and whatever the operator's git settings", async (t) => {
  for (const branch of ['main', 'master', 'trunk']) {
    const site = await user.site(branch, { 'index.html': branch }, { branch });
    t.match(site.output, `Live at https://${branch}.localhost:${server.ports.https} (release 1)`);
    t.equal(await server.text(branch), branch);
  }
});

t.test('remotes work with .git, a trailing slash or in scp form, and a clone has the deploy branch', async (t) => {
  await user.site('cloned', { 'index.html': 'cloned' }, { branch: 'trunk' });
  const env = { ...user.env, GIT_SSH_COMMAND: `${user.env.GIT_SSH_COMMAND} -p ${server.ports.ssh}` };
  for (const remote of [
    `${user.remote('cloned')}.git`,
    `${user.remote('cloned')}/`,
    'git@localhost:cloned',
    'berth@localhost:~/cloned.git',
  ]) {
    const folder = scratch();
    await must(user.git(['clone', remote, folder], { env }));
    t.equal(readFileSync(join(folder, 'index.html'), 'utf8'), 'cloned', remote);
  }
});

t.test('another branch is stored, not deployed, and the printed command deploys it', async (t) => {
  const site = await user.repository('branches', { 'index.html': 'main' });
  await must(site.git('checkout', '-b', 'feature/x'));
  await site.commit({ 'index.html': 'feature' });
  const { status, stderr } = await site.push('feature/x', 'main');
  t.equal(status, 0);
  t.match(stderr, "Stored 'feature/x', but did not deploy it");
  t.equal(await server.text('branches'), 'main');
  t.match(await site.deploy({ 'index.html': 'feature 2' }), { status: 0, stderr: /did not deploy/ });
  await must(user.ssh(/localhost (set .*?) *$/m.exec(stderr)[1]));
  t.equal(await server.text('branches'), 'feature 2');
  t.match(await user.ssh('set branches branch=mian'), { status: 1, stderr: "Did you mean 'main'?" });

  t.equal((await site.push(':main')).status, 0, 'another branch can be deleted');
  t.match(await site.push(':feature/x'), { status: 1, stderr: /deploy branch, so it cannot be deleted/ });
  await must(site.git('tag', 'v1'));
  t.match(await site.push('v1'), { status: 0, stderr: /nothing was deployed/ });
  t.equal((await user.json('releases branches')).length, 2);
});

t.test('a shallow clone can push, and the ref and the live commit agree', async (t) => {
  const origin = await user.repository('shallow', { 'index.html': '1' });
  await origin.commit({ 'index.html': '2' });
  await origin.commit({ 'index.html': '3' });
  const cwd = scratch();
  await must(user.git(['clone', '--depth', '1', `file://${origin.folder}`, cwd]));
  for (const content of ['3', '4']) {
    writeFiles(cwd, { 'index.html': content });
    if (content === '4') await must(user.git(['commit', '-am', 'Four'], { cwd }));
    await must(user.git(['push', user.remote('shallow'), 'main'], { cwd }));
    t.equal(await server.text('shallow'), content);
    t.match(await must(user.git(['ls-remote', user.remote('shallow'), 'main'])), (await live('shallow')).commit);
  }
});

t.test('a failed deploy fails the push, and so does an empty push until the cause is fixed', async (t) => {
  const site = await user.site('broken', { 'index.html': 'good' });
  const failed = await site.deploy({ 'index.html': null, 'site/index.html': 'moved' });
  t.equal(failed.status, 1);
  t.match(failed.stderr, "No index.html, Procfile or build script at the top of 'main', but site/index.html exists.");
  t.match(failed.stderr, `ssh -p ${server.ports.ssh} localhost set broken dir=site`);
  t.equal(await server.text('broken'), 'good');

  for (const args of [['main'], ['--dry-run', 'main']])
    t.match(await site.push(...args), { status: 1, stderr: /localhost deploy broken/ });
  t.equal((await user.json('releases broken')).length, 2, 'an empty push deploys nothing');
  t.match(await must(user.ssh('logs broken')), /deploy 2: No index.html/);
  await must(user.ssh('set broken dir=site/'));
  t.equal(await server.text('broken'), 'moved');
  t.equal((await site.push()).status, 0);
  t.match(await user.ssh('set broken dir=stie'), { status: 1, stderr: "Did you mean 'site'?" });
});

t.test('a dry run or a refused first push takes no name and leaves no repository', async (t) => {
  const repositories = () => readdirSync(join(server.data, 'storage/repositories')).length;
  const before = repositories();
  await must((await user.repository('dry', { 'index.html': 'x' })).push('--dry-run', 'main'));
  t.equal((await user.ssh('show dry')).status, 1);
  t.match((await (await user.repository('My%20Site', { 'index.html': 'x' })).push()).stderr, "Try 'my-site'");
  const modern = await user.repository('modern', { 'index.html': 'x' }, { init: ['--object-format=sha256'] });
  t.match((await modern.push()).stderr, /only SHA-1 repositories/);
  t.equal(repositories(), before);
});

t.test('Git LFS is refused with a clear message, and pushed pointer files are reported and not served', async (t) => {
  const site = await user.repository('lfs', { 'index.html': 'x' });
  await must(site.git('lfs', 'install', '--local'));
  await must(site.git('lfs', 'track', '*.png'));
  await site.commit({ 'logo.png': randomBytes(500) });
  t.match(await site.push(), { status: 1, stderr: /does not store Git LFS/ });
  t.match(await site.push('--no-verify', 'main'), { status: 0, stderr: /LFS pointers.*'logo.png'/ });
  t.equal((await server.get('lfs', '/logo.png')).status, 404);
});

t.test('submodules and export-ignore get a warning', async (t) => {
  const site = await user.repository('parts', {
    'index.html': 'x',
    'extra/a.txt': 'a',
    '.gitattributes': 'extra export-ignore\n',
  });
  await must(site.git('update-index', '--add', '--cacheinfo', `160000,${site.first},theme`));
  await must(site.git('commit', '-m', 'Theme'));
  const { stderr } = await site.push();
  t.match(stderr, /Submodules are not fetched.*'theme'/);
  t.match(stderr, /export-ignore.*no effect/);
  t.equal(await server.text('parts', '/extra/a.txt'), 'a');
});

t.test('a history much larger than the SSH window can be pushed, repacked and cloned', async (t) => {
  const big = randomBytes(30e6);
  const site = await user.site('big', { 'index.html': '0', 'big.bin': big });
  const [{ id }] = await server.sql("select id from apps where name = 'big'");
  await must(run('git', ['gc', '--prune=now'], { cwd: join(server.data, 'storage/repositories', `${id}.git`) }));
  for (let round = 1; round <= 10; round++) {
    const { stderr } = await site.deploy({ 'index.html': `${round}` });
    t.same([await server.text('big'), /(\d+) changed/.exec(stderr)[1]], [`${round}`, '1']);
  }
  const folder = scratch();
  await must(user.git(['clone', user.remote('big'), folder]));
  t.ok(readFileSync(join(folder, 'big.bin')).equals(big));
  t.ok((await server.get('big', '/big.bin')).bytes.equals(big));
  t.same(server.errors(), []);
});
