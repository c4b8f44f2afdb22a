import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import t from 'tap';
import { json, logsOf, openSocket, startAppServer, untilBorrowed, untilLogged, webApp } from '../support/apps.js';
import { inside, machineFolders, machineProcesses } from '../support/machines.js';
import { noExtraItems } from '../support/patterns.js';
import { must, until } from '../support/run.js';
import { createAdmin, createUser } from '../support/user.js';

const server = await startAppServer(t, { BERTH_LIMIT_LOG_LINES: '300' });
const admin = await createAdmin(server);
const user = await createUser(server, 'git');
const stateOf = async (name) => (await user.json(`show ${name}`)).state;
const untilState = (name, state) => until(async () => (await stateOf(name)) === state, `${name} to be ${state}`);

/** Deploys an app and removes it when the test ends, because several tests count all of the server's machines. */
function deployApp(t, name, files = webApp('v1')) {
  t.teardown(() => must(user.ssh(`rm ${name} --yes`)));
  return user.site(name, files);
}

t.afterEach(() => assert.deepEqual(server.errors(), []));

t.test('a crashed process is restarted with exponential backoff', async (t) => {
  await deployApp(t, 'frail', webApp('v1', { Procfile: 'web: [ ! -e /tmp/broken ] && node server.cjs' }));
  t.match(await server.get('frail', '/crash', { method: 'POST', body: 'x' }), { status: 502, text: 'logs frail' });
  await untilLogged(user, 'frail', /web ended with status 3/);
  t.equal(await server.text('frail'), 'v1');
  t.match(await user.json('ps frail'), noExtraItems([{ name: 'web', state: 'running', restarts: 1, status: 3 }]));

  await must(user.ssh('ssh frail touch /tmp/broken'));
  await server.get('frail', '/crash', { method: 'POST', body: 'x' });
  const logs = await untilLogged(user, 'frail', /again in 4 s/);
  t.same(logs.match(/(?<=again in )\S+/g).slice(-4), ['0.5', '1', '2', '4']);
  t.match(await server.get('frail'), { status: 503, text: 'It keeps crashing' });
  t.equal(await stateOf('frail'), 'crashed');
  await must(user.ssh('restart frail'));
  t.equal(await server.text('frail'), 'v1');
});

t.test('processes survive a lost connection to their machine, and a dead machine is replaced', async (t) => {
  await deployApp(t, 'hardy');
  const pid = await server.text('hardy', '/pid');
  await user.ssh("ssh hardy pkill -f '[/].berth/lib/sshd|^sshd'");
  await server.get('hardy', '/say?text=meanwhile');
  await untilLogged(user, 'hardy', /web: meanwhile/);
  t.equal(await server.text('hardy', '/pid'), pid);

  for (const [index, command] of [
    'poweroff',
    'pkill -KILL -x perl',
    "seq 5000 | sed 's/^/up web /' >/run/berth/events; sleep 60",
  ].entries()) {
    await user.ssh(`ssh hardy ${command}`);
    await untilLogged(user, 'hardy', new RegExp(`(The machine exited unexpectedly.*){${index + 1}}`, 's'));
    t.ok(await until(async () => (await server.text('hardy')) === 'v1'), command);
  }
});

t.test('logs can be followed, are plain text, and stay bounded', async (t) => {
  await deployApp(t, 'chatty');
  const following = user.start('logs chatty -f -n 1', { input: null });
  await until(following.stdout);
  await server.get('chatty', `/say?text=${encodeURIComponent('\x1b[1mbold\x1b[0m\tand \x07bell')}`);
  await until(() => following.stdout().includes('web 1: bold    and \\u0007bell\n'), following.stdout);
  following.child.kill();

  await server.get('chatty', '/say?text=flood%0A&times=200000');
  await untilLogged(user, 'chatty', /lines came too fast, and were dropped/);
  await until(async () => (await server.sql("select 1 from logs where stream = 'run'")).length <= 300);
  t.match(await logsOf(user, 'chatty', '--build 1'), 'Live at', "a flood does not push out the deploy's log");
});

t.test('ssh and run --app have the files and variables of the live release', async (t) => {
  await deployApp(t, 'shell');
  await must(user.ssh('env set shell COLOUR=green'));
  t.equal(
    await inside(user, 'shell').sh('echo $PWD $COLOUR $BERTH_NAME; pgrep -c -f "^node server"'),
    '/app green shell\n1',
  );
  const result = await user.ssh('run --app shell -- cat version -; echo $COLOUR; pgrep -c -f "^node server"; exit 7', {
    input: ' in ',
  });
  t.match(result, { status: 7, stdout: /^v1 in green\n0\n$/ });

  const stranger = await createUser(server, 'git');
  for (const line of [
    'ssh shell true',
    'run --app shell -- true',
    'ps shell',
    'env ls shell',
    'logs shell',
    'stop shell',
    'deploy shell --cancel',
  ])
    t.match(await stranger.ssh(line), { status: 1, stderr: 'You have nothing named' }, line);
});

t.test('an idle app sleeps, and the requests that wake it succeed', async (t) => {
  await deployApp(t, 'idle');
  await must(user.ssh('set idle sleep=1s'));
  await untilState('idle', 'sleeping');
  t.same(machineProcesses(server), []);
  const answers = await Promise.all(
    Array.from({ length: 20 }, () => server.get('idle', '/', { method: 'POST', body: 'x' })),
  );
  t.same([...new Set(answers.map(({ status, text }) => `${status} ${text}`))], ['200 v1']);

  const socket = await openSocket(server, 'idle');
  await sleep(2500);
  t.equal(await socket.ask(), 'v1', 'an open WebSocket keeps it awake');
  socket.close();
  await untilState('idle', 'sleeping');
  await must(user.ssh('set idle sleep=off'));
  await untilState('idle', 'running');
});

t.test('a stopped app stays stopped until it is started', async (t) => {
  await user.site('paused', webApp('v1'));
  t.match(await user.json('stop paused'), { state: 'stopped' });
  t.match(await server.get('paused'), { status: 503, text: 'start paused' });
  t.match(await user.ssh('ssh paused true'), { status: 1, stderr: 'start paused' });
  await untilBorrowed(server, 0);
  t.match(await user.json('start paused'), { state: 'running' });
  await must(user.ssh('rm paused --yes'));
  t.same(machineFolders(server), []);
});

t.test('an app counts once against the tier, so it can be redeployed when the tier is full', async (t) => {
  t.teardown(() => must(admin.ssh('admin tier set default --machines 10')));
  await deployApp(t, 'first');
  await deployApp(t, 'second');
  await must(admin.ssh('admin tier set default --machines 2'));
  t.equal((await user.ssh('deploy second')).status, 0);
  const third = await user.repository('third', webApp('v1'));
  t.match(await third.push(), { status: 1, stderr: 'allows 2 machines' });
  t.match(await third.deploy({ 'berth.json': json({ size: { memory: '9000G' } }) }), {
    status: 1,
    stderr: '"size" in berth.json',
  });
  t.match(await third.deploy({ 'berth.json': json({ volume: '900G' }) }), { status: 1, stderr: 'of disk' });
});
