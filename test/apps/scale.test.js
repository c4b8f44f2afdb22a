import { readFileSync } from 'node:fs';
import t from 'tap';
import { json, said, startAppServer, steadyLoad, untilBorrowed, webApp } from '../support/apps.js';
import { must, until } from '../support/run.js';
import { createAdmin } from '../support/user.js';

const server = await startAppServer(t, { BERTH_KEEP_MACHINES: 'on', BERTH_PUBLIC_HTTPS_PORT: '443' });
const user = await createAdmin(server);
const filesOf = (version) => webApp(version, { Procfile: 'web: node server.cjs\nworker: sleep 1000\n' });
const shop = await user.site('shop', filesOf('one'));
const processes = async () =>
  (await user.json('ps shop'))
    .filter(({ state }) => state !== 'draining')
    .map(({ name, state, release }) => `${name} ${state} ${release}`);

/** Returns the sorted ids of the web processes that answer requests. */
async function answeringReplicas() {
  const ids = new Set();
  for (let request = 0; request < 6; request++) ids.add(await server.text('shop', '/who'));
  return [...ids].sort();
}

t.test('an app is scaled up to three replicas, and down again', async (t) => {
  await t.test('requests are balanced across the web replicas, and there is still one worker', async (t) => {
    t.same(await user.json('scale shop web=3'), { name: 'shop', web: 3 });
    t.equal((await answeringReplicas()).length, 3);
    t.same(await processes(), [...Array(3).fill('web running 1'), 'worker running 1']);
    t.match(await user.json('show shop'), { web: 3 });
  });

  await t.test(
    'a deploy replaces replicas one at a time, loses no request, and returns when all are new',
    async (t) => {
      const load = steadyLoad(server, 'shop');
      const pushed = await shop.deploy(filesOf('two'));
      t.same(await processes(), [...Array(3).fill('web running 2'), 'worker running 2']);
      t.match(said(pushed), /Starting web 2 of 3\nStarting web 3 of 3\n.*Live at/s);
      t.same((await load.stop()).failures, []);
    },
  );

  await t.test('a replica that fails its health check gets no requests until it passes again', async (t) => {
    const all = await answeringReplicas();
    const unhealthy = await server.text('shop', '/ail?ms=6000');
    await until(async () => !(await answeringReplicas()).includes(unhealthy));
    t.same(await answeringReplicas(), all.toSpliced(all.indexOf(unhealthy), 1));
    await until(async () => (await answeringReplicas()).length === 3);
  });

  await t.test('replicas survive a server restart, and one whose machine dies is replaced', async (t) => {
    const before = await answeringReplicas();
    await server.stop();
    await server.start();
    await until(async () => (await answeringReplicas()).length === 3);
    t.same(await answeringReplicas(), before);

    await untilBorrowed(server, 3);
    const [{ id }] = await server.sql('select id from machines order by created_at desc');
    process.kill(JSON.parse(readFileSync(`${server.data}/machines/${id}/pipes/kept.json`)).pids.main, 'SIGKILL');
    const after = await until(async () => {
      const now = (await answeringReplicas()).filter((id) => /^[\w-]+$/.test(id));
      return now.length === 3 && now.some((id) => !before.includes(id)) && now;
    });
    t.equal(after.filter((id) => before.includes(id)).length, 2);
  });

  await t.test('all replicas sleep, and one request wakes them', async (t) => {
    await must(user.ssh('set shop sleep=2s'));
    await untilBorrowed(server, 1);
    await until(async () => (await user.json('show shop')).state === 'sleeping');
    t.equal(await server.text('shop'), 'two');
    await until(async () => (await answeringReplicas()).length === 3);
    await must(user.ssh('set shop sleep=off'));
  });

  await t.test('each replica counts against the tier, and a refusal to scale says why', async (t) => {
    await must(user.ssh('admin tier set default --machines 3'));
    t.match(await user.ssh('scale shop web=4'), { status: 1, stderr: 'take you to 4 machines' });
    t.match(await user.ssh('new'), { status: 1, stderr: 'take you to 4 machines' });
    for (const count of ['web=0', 'web=21', 'worker=2'])
      t.match(await user.ssh(`scale shop ${count}`), { status: 2, stderr: 'between 1 and 20' });
    const withVolume = { 'berth.json': json({ volume: '128M' }) };
    t.match(await shop.deploy(withVolume), { status: 1, stderr: /only one machine.*scale shop web=1/s });

    await must(user.ssh('scale shop web=1'));
    t.equal((await answeringReplicas()).length, 1);
    await untilBorrowed(server, 1);
    await must(user.ssh('deploy shop'));
    t.match(await user.ssh('scale shop web=2'), { status: 1, stderr: 'only one machine' });
  });
});
