import assert from 'node:assert/strict';
import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { json, said, startAppServer, steadyLoad, untilBorrowed, webApp } from '../support/apps.js';
import { machineFolders, machineProcesses } from '../support/machines.js';
import { must, until } from '../support/run.js';
import { createUser } from '../support/user.js';

const server = await startAppServer(t);
const user = await createUser(server, 'git');
const withVolume = (version) => webApp(version, { 'berth.json': json({ volume: '200M' }) });

/** Deploys an app and removes it when the test ends, because these tests count all of the server's machines. */
function deployApp(t, name, files) {
  t.teardown(() => must(user.ssh(`rm ${name} --yes`)));
  return user.site(name, files);
}

t.afterEach(() => assert.deepEqual(server.errors(), []));

t.test('a volume persists across releases with one writer at a time, and no request fails', async (t) => {
  const repository = await deployApp(t, 'notes', withVolume('v0'));
  const load = steadyLoad(server, 'notes', '/count');
  for (const version of ['v1', 'v2']) t.match(said(await repository.deploy({ version })), /Handing over.*Live at/s);
  t.equal((await repository.deploy({ Procfile: 'web: exit 1' })).status, 1);
  await must(user.ssh('rollback notes'));
  const { answers, failures } = await load.stop();
  const counts = answers
    .flat()
    .map(Number)
    .sort((a, b) => a - b);
  t.same(failures, []);
  t.same(
    counts,
    counts.map((_, index) => index + 1),
  );

  t.match(
    said(await repository.deploy({ Procfile: 'web: mkdir /data; node server.cjs', 'berth.json': null })),
    /has created \/data.*Live at/s,
  );
  await repository.commit({ Procfile: 'web: node server.cjs' });
  t.equal(await server.text('notes', '/read?file=/data/count'), 'missing');
  await must(repository.deploy({ 'berth.json': json({ volume: true }) }));
  t.equal(await server.text('notes', '/count'), `${counts.length + 1}`, 'the volume was kept while no release used it');
  t.match(await user.ssh('run --app notes -- ls /data'), { status: 2 });
  await repository.deploy({ 'berth.json': json({ volume: '50G', build: 'false' }) });
  t.match(await user.json('show notes'), { volumeMib: 1024 }, 'a failed build does not grow it');
});

t.test('a database failure during a release switch leaves no second machine on the volume', async (t) => {
  await deployApp(t, 'orders', withVolume('v1'));
  const client = await server.connect();
  await client.query('begin; lock table apps in share mode');
  const restarting = user.start('restart orders');
  await until(
    async () => (await server.sql("select 1 from pg_locks where not granted and relation = 'apps'::regclass")).length,
  );
  // Make every query about machines fail, and then fail the switch itself.
  await server.sql('alter table machines rename to away');
  await server.sql('select pg_cancel_backend(pid) from pg_locks where not granted');
  t.equal((await restarting.done).status, 1);
  t.same(machineProcesses(server), []);
  await client.end();
  await server.sql('alter table away rename to machines');
  await until(async () => (await server.get('orders')).status === 200);
  await untilBorrowed(server, 1);

  // Start a new log, without the errors that this test caused.
  await server.stop();
  await server.start();
});

t.test(
  'after the server is stopped or killed, an app restarts with its volume, and a sleeping one on demand',
  async (t) => {
    await deployApp(t, 'counter', withVolume('v1'));
    await deployApp(t, 'lazy', webApp('lazy'));
    await must(user.ssh('set lazy sleep=1h'));
    for (const signal of ['SIGTERM', 'SIGKILL']) {
      const before = Number(await server.text('counter', '/count'));
      await server.stop(signal);
      if (signal === 'SIGTERM') t.same(machineFolders(server), []);
      await server.start();
      t.equal(await server.text('counter', '/count'), `${before + 1}`, signal);
      t.equal((await user.json('show lazy')).state, 'sleeping');
      t.equal(await server.text('lazy'), 'lazy');
    }
    await untilBorrowed(server, 2);
  },
);

t.test('removing an app removes its volume', async (t) => {
  await user.site('removed', withVolume('v1'));
  t.match(await user.ssh('rm removed'), { status: 2, stderr: 'Its /data volume is also removed' });
  await must(user.ssh('rm removed --yes'));
  t.same(readdirSync(join(server.data, 'volumes')), []);
});
