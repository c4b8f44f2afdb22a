// A released build fills a data folder, and this build takes it over, as it would on a host that is upgraded.
import { randomBytes } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { apiAs } from '../support/api.js';
import { json, webApp } from '../support/apps.js';
import { inside, machineProcesses, startMachineServer } from '../support/machines.js';
import { buildRelease } from '../support/release.js';
import { must, ROOT, run, scratch, until } from '../support/run.js';
import { berth, PROGRAM } from '../support/server.js';
import { createUser } from '../support/user.js';

const RELEASE = '6e009da';
const PICTURE = randomBytes(2_000_000);

t.setTimeout(1_800_000);
const release = await buildRelease(RELEASE);
// A server reboots the machines that were started with other guest scripts, so only with the same ones must it adopt them.
const scripts = [release, ROOT].map((root) => join(root, 'templates/guest'));
const hasSameScripts = (await run('diff', ['-r', ...scripts])).status === 0;

/** Has the release make a site, an app with a volume, a machine and a snapshot. */
async function fill(server) {
  const user = await createUser(server, 'git');
  const blog = await user.site('blog', { 'index.html': 'One', 'picture.bin': PICTURE });
  await must(blog.deploy({ 'index.html': 'Two' }));

  const shop = await user.site('shop', webApp('v1', { 'berth.json': json({ volume: '128M' }) }));
  await must(user.ssh('env set shop GREETING=hello'));
  await must(shop.deploy({ version: 'v2' }));
  await server.get('shop', '/count');
  await server.get('shop', '/count');

  await must(user.ssh('new box'));
  const box = inside(user, 'box');
  await box.sh('echo early >/root/note');
  await must(user.ssh('snapshot create box saved'));
  // What is in /run lasts only until the machine powers off, which tells adopting from starting again.
  await box.sh('echo late >/root/note; touch /run/proof');

  return {
    ...{ user, blog, shop, box, api: await apiAs(server, user) },
    ca: server.ca,
    appProcess: await server.text('shop', '/who'),
    releases: { blog: await releasesOf(user, 'blog'), shop: await releasesOf(user, 'shop') },
  };
}

async function releasesOf(user, name) {
  return (await user.json(`releases ${name}`)).map(({ number, commit, state, live }) => [number, commit, state, live]);
}

async function upgrade(t, { runtime, keep }) {
  const flags = keep ? ['--keep-machines'] : [];
  const server = await startMachineServer(
    t,
    // With BERTH_DATA the release makes the database itself. An app is told its URL, so that must not change with the port.
    { BERTH_DATA: join(scratch(), 'data'), BERTH_RUNTIME: runtime, BERTH_PUBLIC_HTTPS_PORT: '443' },
    { command: [process.execPath, join(release, 'dist/cli/main.js'), 'serve', ...flags] },
  );
  const { user, blog, shop, box, api, ...before } = await fill(server);
  t.equal((await server.stop()).status, 0, 'the release stops cleanly');
  t.equal(machineProcesses(server).length > 0, keep, `its machines are ${keep ? 'left running' : 'off'}`);

  await server.start({}, [process.execPath, PROGRAM, 'serve']);
  await until(async () => {
    const running = (await user.json('ls')).filter(({ state }) => state === 'running');
    return running.length === 2;
  }, 'the app and the machine to run');

  await t.test('the key, the token, the host key and the CA still hold', async (t) => {
    const { status } = await user.ssh('whoami', { options: ['-o', 'StrictHostKeyChecking=yes'] });
    t.equal(status, 0);
    t.equal((await api.must('GET /whoami')).fingerprint, user.key.fingerprint);
    t.same(server.ca, before.ca);
  });

  const skip = keep && !hasSameScripts && 'the guest scripts have changed, so they are rebooted';
  await t.test(`the app and the machine are ${keep ? 'adopted as they run' : 'started again'}`, { skip }, async (t) => {
    t.equal((await server.text('shop', '/who')) === before.appProcess, keep);
    t.equal((await box.run('test -e /run/proof')).status, keep ? 0 : 1);
  });

  await t.test('the site is served, clones, rolls back and takes a push', async (t) => {
    t.equal(await server.text('blog'), 'Two');
    t.ok((await server.get('blog', '/picture.bin')).bytes.equals(PICTURE));
    t.same(await releasesOf(user, 'blog'), before.releases.blog);
    const clone = scratch();
    await must(user.git(['clone', user.remote('blog'), clone]));
    t.equal(readFileSync(join(clone, 'index.html'), 'utf8'), 'Two');
    await must(user.ssh('rollback blog'));
    t.equal(await server.text('blog'), 'One');
    await must(blog.deploy({ 'index.html': 'Three' }));
    t.equal(await server.text('blog'), 'Three');
    t.ok((await server.get('blog', '/picture.bin')).bytes.equals(PICTURE));
  });

  await t.test("the app has its variables, and keeps its volume's data through a rollback and a push", async (t) => {
    const state = async () => [await server.text('shop'), await server.text('shop', '/count')];
    t.equal(await server.text('shop', '/read?file=/data/count'), '2');
    t.equal(JSON.parse(await server.text('shop', '/env')).GREETING, 'hello');
    t.same(await releasesOf(user, 'shop'), before.releases.shop);
    t.same(await state(), ['v2', '3']);
    await must(user.ssh('rollback shop'));
    t.same(await state(), ['v1', '4']);
    await must(shop.deploy({ version: 'v3' }));
    t.same(await state(), ['v3', '5']);
  });

  await t.test('the machine has its file, also after a restart', async (t) => {
    t.equal(await box.sh('cat /root/note'), 'late');
    await must(user.ssh('restart box'));
    t.equal(await box.sh('cat /root/note'), 'late');
  });

  await t.test('the snapshot makes a machine with the file as it was then', async (t) => {
    await must(user.ssh('new twin --snapshot saved'));
    t.equal(await inside(user, 'twin').sh('cat /root/note'), 'early');
  });

  await t.test('fsck finds nothing wrong, no error is logged, and a stop leaves nothing running', async (t) => {
    t.match(await berth(['fsck'], server.env), { status: 0 });
    t.same(server.errors(), []);
    t.equal((await server.stop()).status, 0);
    t.same(machineProcesses(server), []);
  });
}

for (const runtime of ['sandbox', 'qemu']) {
  for (const keep of [false, true]) {
    const stop = keep ? 'leaves machines running' : 'powers machines off';
    t.test(`${runtime}: all that ${RELEASE} made is whole after a stop that ${stop}`, (t) =>
      upgrade(t, { runtime, keep }),
    );
  }
}
