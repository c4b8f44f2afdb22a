import { existsSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { json, logsOf, startAppServer, untilBorrowed, untilLogged, webApp } from '../support/apps.js';
import { machineFolders, machineProcesses } from '../support/machines.js';
import { noExtraItems } from '../support/patterns.js';
import { must, until } from '../support/run.js';
import { berth, PROGRAM } from '../support/server.js';
import { createUser } from '../support/user.js';

// An app's environment includes its URL, so the URL must stay the same when a restart changes the port.
const server = await startAppServer(
  t,
  { BERTH_PUBLIC_HTTPS_PORT: '443' },
  { command: [process.execPath, PROGRAM, 'serve', '--keep-machines'] },
);
const user = await createUser(server, 'git');
const Procfile = `web: cat /proc/sys/kernel/random/uuid >run; node server.cjs
worker: for n in $(seq 9999); do echo tick $n; echo $n >/data/tick-$n; sleep 0.2; done\n`;
const notes = await user.site('notes', webApp('v1', { Procfile, 'berth.json': json({ volume: '128M' }) }));
/** Returns an id that changes whenever the web process starts. */
const runId = () => server.text('notes', '/read?file=run');
const volume = join(server.data, 'volumes', machineFolders(server, 'volumes')[0], 'disk/data');

t.test('machines that outlive the server are adopted by the next one', async (t) => {
  await t.test('an app keeps running without a server, and the next server adopts it and its output', async (t) => {
    const before = await runId();
    for (const signal of ['SIGTERM', 'SIGKILL']) {
      await server.stop(signal);
      const tick = readdirSync(volume).length + 3;
      await until(() => existsSync(join(volume, `tick-${tick}`)));
      await server.start();
      t.equal(await runId(), before, signal);
      await untilLogged(user, 'notes', new RegExp(`tick ${tick - 1}\nworker: tick ${tick}\n`));
      t.match(await user.json('ps notes'), noExtraItems([{ state: 'running' }, { state: 'running', restarts: 0 }]));
    }
    t.equal((await logsOf(user, 'notes')).match(/tick 1$/gm).length, 1);
  });

  await t.test('an adopted app is restarted after a crash, and passes its volume to the next release', async (t) => {
    t.equal(await server.text('notes', '/count'), '1');
    await server.get('notes', '/crash', { method: 'POST', body: 'x' });
    await untilLogged(user, 'notes', /web ended with status 3/);
    await must(notes.deploy({ version: 'v2' }));
    t.same([await server.text('notes'), await server.text('notes', '/count')], ['v2', '2']);
    await untilBorrowed(server, 1);
  });

  await t.test('a machine whose configuration has changed is restarted instead of adopted', async (t) => {
    await must(user.ssh('new box'));
    await must(user.ssh('ssh box touch /run/proof'));
    let settings = {};
    for (const [change, boxStatus] of [
      [{ BERTH_PUBLIC_HTTPS_PORT: '444' }, 0],
      [{ BERTH_OUTBOUND_ALLOW: '10.9.9.9' }, 1],
    ]) {
      const before = await runId();
      settings = { ...settings, ...change };
      await server.stop();
      await server.start(settings);
      t.not(await runId(), before);
      t.equal((await user.ssh('ssh box test -e /run/proof')).status, boxStatus);
      await untilBorrowed(server, 1);
    }
  });

  await t.test('a stop or removal that was recorded but not carried out is finished by the next server', async (t) => {
    await server.sql("update apps set stopped = true; update machines set wanted = 'removing' where name = 'box'");
    await server.stop('SIGKILL');
    t.not(machineProcesses(server).length, 0);
    t.match(await berth(['backup', join(server.data, 'copy')], server.env), {
      status: 1,
      stderr: 'berth stop-machines',
    });
    await server.start({ BERTH_PUBLIC_HTTPS_PORT: '444', BERTH_OUTBOUND_ALLOW: '10.9.9.9' });
    await until(() => machineProcesses(server).length + machineFolders(server).length === 0);
    t.same(server.errors(), []);
  });
});
