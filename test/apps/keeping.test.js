import { existsSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { json, logsOf, startAppServer, untilBorrowed, untilLogged, webApp } from '../support/apps.js';
import { machineFolders, machineProcesses } from '../support/machines.js';
import { noExtraItems } from '../support/patterns.js';
import { must, until } from '../support/run.js';
import { berth, PROGRAM } from '../support/server.js';
import { createUser } from '../support/user.js';

// An app is told its URL, so that must not change with the port.
const server = await startAppServer(
  t,
  { BERTH_PUBLIC_HTTPS_PORT: '443' },
  { command: [process.execPath, PROGRAM, 'serve', '--keep-machines'] },
);
const user = await createUser(server, 'git');
const Procfile = `web: cat /proc/sys/kernel/random/uuid >run; node server.cjs
worker: for n in $(seq 9999); do echo tick $n; echo $n >/data/tick-$n; sleep 0.2; done\n`;
const notes = await user.site('notes', webApp('v1', { Procfile, 'berth.json': json({ volume: '128M' }) }));
const thisRun = () => server.text('notes', '/read?file=run');
const volume = join(server.data, 'volumes', machineFolders(server, 'volumes')[0], 'disk/data');

t.test('an app works on while there is no server, and the next one takes it over with what it printed', async (t) => {
  const before = await thisRun();
  for (const signal of ['SIGTERM', 'SIGKILL']) {
    await server.stop(signal);
    const tick = readdirSync(volume).length + 3;
    await until(() => existsSync(join(volume, `tick-${tick}`)));
    await server.start();
    t.equal(await thisRun(), before, signal);
    await untilLogged(user, 'notes', new RegExp(`tick ${tick - 1}\nworker: tick ${tick}\n`));
    t.match(await user.json('ps notes'), noExtraItems([{ state: 'running' }, { state: 'running', restarts: 0 }]));
  }
  t.equal((await logsOf(user, 'notes')).match(/tick 1$/gm).length, 1);
});

t.test('one that was taken over is restarted when it crashes, and hands its volume to the next release', async (t) => {
  t.equal(await server.text('notes', '/count'), '1');
  await server.get('notes', '/crash', { method: 'POST', body: 'x' });
  await untilLogged(user, 'notes', /web ended with status 3/);
  await must(notes.deploy({ version: 'v2' }));
  t.same([await server.text('notes'), await server.text('notes', '/count')], ['v2', '2']);
  await untilBorrowed(server, 1);
});

t.test('what is no longer as it would be started is started afresh', async (t) => {
  await must(user.ssh('new box'));
  await must(user.ssh('ssh box touch /run/proof'));
  let settings = {};
  for (const [change, box] of [
    [{ BERTH_PUBLIC_HTTPS_PORT: '444' }, 0],
    [{ BERTH_OUTBOUND_ALLOW: '10.9.9.9' }, 1],
  ]) {
    const before = await thisRun();
    settings = { ...settings, ...change };
    await server.stop();
    await server.start(settings);
    t.not(await thisRun(), before);
    t.equal((await user.ssh('ssh box test -e /run/proof')).status, box);
    await untilBorrowed(server, 1);
  }
});

t.test('what was stopped or removed on record, but not yet in fact, is ended by the next server', async (t) => {
  await server.sql("update apps set stopped = true; update machines set wanted = 'removing' where name = 'box'");
  await server.stop('SIGKILL');
  t.not(machineProcesses(server).length, 0);
  t.match(await berth(['backup', join(server.data, 'copy')], server.env), { status: 1, stderr: 'berth stop-machines' });
  await server.start({ BERTH_PUBLIC_HTTPS_PORT: '444', BERTH_OUTBOUND_ALLOW: '10.9.9.9' });
  await until(() => machineProcesses(server).length + machineFolders(server).length === 0);
  t.same(server.errors(), []);
});
