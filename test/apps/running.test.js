import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import {
  json,
  logsOf,
  openSocket,
  said,
  startAppServer,
  steadyLoad,
  untilBorrowed,
  untilLogged,
  webApp,
} from '../support/apps.js';
import { inside, machineFolders, machineProcesses } from '../support/machines.js';
import { noExtraItems } from '../support/patterns.js';
import { must, until } from '../support/run.js';
import { createAdmin, createUser } from '../support/user.js';

const server = await startAppServer(t, { BERTH_LIMIT_LOG_LINES: '300' });
const [admin, user] = [await createAdmin(server), await createUser(server, 'git')];
const stateOf = async (name) => (await user.json(`show ${name}`)).state;
const becomes = (name, state) => until(async () => (await stateOf(name)) === state, `${name} to be ${state}`);

t.test('a crashed process is started again, with growing pauses', async (t) => {
  await user.site('frail', webApp('v1', { Procfile: 'web: [ ! -e /tmp/broken ] && node server.cjs' }));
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

t.test('processes outlive the connection to their machine, and a dead machine comes back', async (t) => {
  const pid = await server.text('frail', '/pid');
  await user.ssh("ssh frail pkill -f '[/].berth/lib/sshd|^sshd'");
  await server.get('frail', '/say?text=meanwhile');
  await untilLogged(user, 'frail', /web: meanwhile/);
  t.equal(await server.text('frail', '/pid'), pid);

  for (const [times, command] of [
    'poweroff',
    'pkill -KILL -x perl',
    "seq 5000 | sed 's/^/up web /' >/run/berth/events; sleep 60",
  ].entries()) {
    await user.ssh(`ssh frail ${command}`);
    await untilLogged(user, 'frail', new RegExp(`(The machine exited unexpectedly.*){${times + 1}}`, 's'));
    t.ok(await until(async () => (await server.text('frail')) === 'v1'), command);
  }
});

t.test('logs can be followed, are plain text, and stay bounded', async (t) => {
  const following = user.start('logs frail -f -n 1', { input: null });
  await until(following.stdout);
  await server.get('frail', `/say?text=${encodeURIComponent('\x1b[1mbold\x1b[0m\tand \x07bell')}`);
  await until(() => following.stdout().includes('web 1: bold    and \\u0007bell\n'), following.stdout);
  following.child.kill();

  await server.get('frail', '/say?text=flood%0A&times=200000');
  await untilLogged(user, 'frail', /lines came too fast, and were dropped/);
  await until(async () => (await server.sql("select 1 from logs where stream = 'run'")).length <= 300);
  t.match(await logsOf(user, 'frail', '--build 1'), 'Live at', "a flood does not push out the deploy's log");
});

t.test('ssh and run --app have the files and variables of the live release', async (t) => {
  await must(user.ssh('env set frail COLOUR=green'));
  t.equal(
    await inside(user, 'frail').sh('echo $PWD $COLOUR $BERTH_NAME; pgrep -c -f "^node server"'),
    '/app green frail\n1',
  );
  const result = await user.ssh('run --app frail -- cat version -; echo $COLOUR; pgrep -c -f "^node server"; exit 7', {
    input: ' in ',
  });
  t.match(result, { status: 7, stdout: /^v1 in green\n0\n$/ });

  const stranger = await createUser(server, 'git');
  for (const line of [
    'ssh frail true',
    'run --app frail -- true',
    'ps frail',
    'env ls frail',
    'logs frail',
    'stop frail',
    'deploy frail --cancel',
  ])
    t.match(await stranger.ssh(line), { status: 1, stderr: 'You have nothing named' }, line);
});

t.test('an idle app sleeps, and requests wake it and succeed', async (t) => {
  await must(user.ssh('set frail sleep=1s'));
  await becomes('frail', 'sleeping');
  t.same(machineProcesses(server), []);
  const answers = await Promise.all(
    Array.from({ length: 20 }, () => server.get('frail', '/', { method: 'POST', body: 'x' })),
  );
  t.same([...new Set(answers.map(({ status, text }) => `${status} ${text}`))], ['200 v1']);

  const socket = await openSocket(server, 'frail');
  await new Promise((resolve) => setTimeout(resolve, 2500));
  t.equal(await socket.ask(), 'v1', 'an open WebSocket keeps it awake');
  socket.close();
  await becomes('frail', 'sleeping');
  await must(user.ssh('set frail sleep=off'));
  await becomes('frail', 'running');
});

t.test('a stopped app stays stopped until it is started', async (t) => {
  t.match(await user.json('stop frail'), { state: 'stopped' });
  t.match(await server.get('frail'), { status: 503, text: 'start frail' });
  t.match(await user.ssh('ssh frail true'), { status: 1, stderr: 'start frail' });
  await untilBorrowed(server, 0);
  t.match(await user.json('start frail'), { state: 'running' });
  await must(user.ssh('rm frail --yes'));
  t.same(machineFolders(server), []);
});

t.test('a volume outlasts releases with one writer at a time, and no request fails', async (t) => {
  const repository = await user.site('notes', webApp('v0', { 'berth.json': json({ volume: '200M' }) }));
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
    counts.map((_, at) => at + 1),
  );

  t.match(
    said(await repository.deploy({ Procfile: 'web: mkdir /data; node server.cjs', 'berth.json': null })),
    /has created \/data.*Live at/s,
  );
  await repository.commit({ Procfile: 'web: node server.cjs' });
  t.equal(await server.text('notes', '/read?file=/data/count'), 'missing');
  await must(repository.deploy({ 'berth.json': json({ volume: true }) }));
  t.equal(await server.text('notes', '/count'), `${counts.length + 1}`, 'it is kept while no release names it');
  t.match(await user.ssh('run --app notes -- ls /data'), { status: 2 });
  await repository.deploy({ 'berth.json': json({ volume: '50G', build: 'false' }) });
  t.match(await user.json('show notes'), { volumeMib: 1024 }, 'a failed build does not grow it');
});

t.test('a switch that loses the database leaves no second machine with the volume', async (t) => {
  const client = await server.connect();
  await client.query('begin; lock table apps in share mode');
  const restarting = user.start('restart notes');
  await until(
    async () => (await server.sql("select 1 from pg_locks where not granted and relation = 'apps'::regclass")).length,
  );
  // Every query about a machine now fails, as the switch itself is about to.
  await server.sql('alter table machines rename to away');
  await server.sql('select pg_cancel_backend(pid) from pg_locks where not granted');
  t.equal((await restarting.done).status, 1);
  t.same(machineProcesses(server), []);
  await client.end();
  await server.sql('alter table away rename to machines');
  await until(async () => (await server.get('notes')).status === 200);
  await untilBorrowed(server, 1);
});

t.test('apps come back after the server is stopped or killed, and sleeping ones when asked for', async (t) => {
  await user.site('lazy', webApp('lazy'));
  await must(user.ssh('set lazy sleep=1h'));
  for (const signal of ['SIGTERM', 'SIGKILL']) {
    const before = Number(await server.text('notes', '/count'));
    await server.stop(signal);
    if (signal === 'SIGTERM') t.same(machineFolders(server), []);
    await server.start();
    t.equal(await server.text('notes', '/count'), `${before + 1}`, signal);
    t.equal(await stateOf('lazy'), 'sleeping');
    t.equal(await server.text('lazy'), 'lazy');
  }
  await untilBorrowed(server, 2);
});

t.test('an app counts against the tier once, so a full tier can still deploy', async (t) => {
  await must(admin.ssh('admin tier set default --machines 2'));
  t.equal((await user.ssh('deploy lazy')).status, 0);
  const third = await user.repository('third', webApp('v1'));
  t.match(await third.push(), { status: 1, stderr: 'allows 2 machines' });
  t.match(await third.deploy({ 'berth.json': json({ size: { memory: '9000G' } }) }), {
    status: 1,
    stderr: '"size" in berth.json',
  });
  t.match(await third.deploy({ 'berth.json': json({ volume: '900G' }) }), { status: 1, stderr: 'of disk' });
});

t.test('removing an app removes its volume', async (t) => {
  t.match(await user.ssh('rm notes'), { status: 2, stderr: 'Its /data volume is also removed' });
  await must(user.ssh('rm notes --yes'));
  t.same(readdirSync(join(server.data, 'volumes')), []);
  t.same(server.errors(), []);
});
