import assert from 'node:assert/strict';
import { once } from 'node:events';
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
import { noExtraItems } from '../support/patterns.js';
import { must } from '../support/run.js';
import { createUser } from '../support/user.js';

const server = await startAppServer(t, { BERTH_LIMIT_STOP_TIME: '3s' });
const user = await createUser(server, 'git');

t.afterEach(() => assert.deepEqual(server.errors(), []));

t.test('ten deploys, a rollback and a restart lose no request, and clients see each version in order', async (t) => {
  const repository = await user.site('busy', webApp('v0'));
  const load = steadyLoad(server, 'busy');
  const socket = await openSocket(server, 'busy');
  const [slow] = await once(server.open('busy', '/slow?ms=10000').end(), 'response');

  for (let number = 1; number <= 10; number++) {
    await must(repository.deploy({ version: `v${number}` }));
    t.equal(await server.text('busy'), `v${number}`, 'it is live when the push returns');
    if (number === 2)
      t.match(
        await user.json('ps busy'),
        noExtraItems([
          { release: 3, state: 'running' },
          { release: 1, state: 'draining' },
        ]),
      );
  }
  t.equal(await socket.ask(), 'v0', 'a WebSocket stays with its release');
  t.notMatch(said(await user.ssh('rollback busy')), 'Building');
  t.equal(await server.text('busy'), 'v9');
  const machineId = await server.text('busy', '/read?file=/etc/machine-id');
  await must(user.ssh('restart busy'));
  t.not(await server.text('busy', '/read?file=/etc/machine-id'), machineId);

  const { answers, failures } = await load.stop();
  t.same(failures, []);
  const order = [...Array.from({ length: 11 }, (_, number) => `v${number}`), 'v9'];
  for (const versions of answers)
    t.same(
      versions.filter((version, index) => version !== versions[index - 1]),
      order,
    );
  t.equal(`${await slow.toArray()}`, 'v0');
  socket.close();
  await untilBorrowed(server, 1, 'busy');
  t.match(await logsOf(user, 'busy'), 'v0 got SIGTERM with 0 open');
});

t.test('a release that does not become healthy fails the push, and gets no traffic', async (t) => {
  const impatient = await startAppServer(t, { BERTH_LIMIT_START_TIME: '4s' });
  const owner = await createUser(impatient, 'git');
  const repository = await owner.site('shop', webApp('good'));
  // A light load is enough, because the bad releases that listen do so for seconds.
  const load = steadyLoad(impatient, 'shop', '/', 4, 50);
  const cases = [
    [
      { Procfile: 'web: echo first; echo second >&2; exit 4' },
      /'web' ended with status 4 before it was healthy.\nIts last lines:\n {2}first\n {2}second\n/,
    ],
    [
      { Procfile: 'web: echo waiting; sleep 600' },
      /'web' does not listen on port 8080, after 4s.\nIts last lines:\n {2}waiting/,
    ],
    [{ Procfile: 'web: PORT=3000 node server.cjs' }, /listens on port 3000, not 8080.*PORT=3000/s],
    [
      { Procfile: 'web: node server.cjs', 'berth.json': json({ health: '/healthz' }) },
      /answers GET \/healthz with 404/,
    ],
    [
      { Procfile: 'release: echo migrating; false\nweb: node server.cjs', 'berth.json': null },
      /migrating\n.*'release' ended with status 1/,
    ],
    [{ Procfile: 'worker: node server.cjs' }, /would stop answering requests/],
    [{ Procfile: 'web: cat /data/x' }, /add "volume"/],
  ];
  for (const [files, pattern] of cases) {
    const pushed = await repository.deploy({ version: 'bad', ...files });
    t.equal(pushed.status, 1);
    t.match(said(pushed), pattern);
    t.match(said(pushed), 'Release 1 of shop is still live.');
  }
  const { answers, failures } = await load.stop();
  t.same([[...new Set(answers.flat())], failures], [['good'], []]);
  t.has((await owner.json('releases shop'))[0], { number: 8, state: 'failed', live: false });
  await untilBorrowed(impatient, 1);
});

t.test('a push explains why a start script cannot run', async (t) => {
  const repository = await user.repository('script', {
    Procfile: 'web: ./start.sh',
    'start.sh': '#!/bin/sh\nsleep 600\n',
  });
  t.match(said(await repository.push()), /'start.sh' is not executable.*--chmod=\+x/);
  await repository.commit({ 'start.sh': '#!/bin/sh\r\nsleep 600\r\n' });
  await must(repository.git('update-index', '--chmod=+x', 'start.sh'));
  await must(repository.git('commit', '-m', 'Executable'));
  t.match(said(await repository.push()), /'start.sh' has Windows line endings/);
});

t.test('a server behind npm start gets one SIGTERM, after its requests have finished', async (t) => {
  const files = webApp('a', {
    Procfile: 'web: npm start',
    'package.json': json({ scripts: { start: 'node server.cjs && echo after' } }),
  });
  const repository = await user.site('wrapped', files);
  const [slow] = await once(server.open('wrapped', '/slow?ms=4000').end(), 'response');
  await must(repository.deploy({ version: 'b' }));
  t.equal(`${await slow.toArray()}`, 'a');
  const logs = await untilLogged(user, 'wrapped', /a is done/);
  t.same(logs.match(/a got SIGTERM.*/g), ['a got SIGTERM with 0 open']);

  await must(user.ssh('env set wrapped STUBBORN=1'));
  await must(repository.deploy({ version: 'c' }));
  await untilBorrowed(server, 1, 'wrapped');
  t.equal((await logsOf(user, 'wrapped')).match(/b is done/g).length, 1, 'a process that ignores SIGTERM is killed');
});

t.test('the release process runs once before the switch, and workers never overlap', async (t) => {
  const worker = `v=$(cat version); trap 'sleep 1; echo $v stops $(date +%s%N); exit' TERM; echo $v starts $(date +%s%N); while :; do sleep 0.1; done`;
  const Procfile = `\ufeff# Processes\r\n\r\nrelease: echo "prepared: $(cat version)" | tee prepared\r\nweb: node server.cjs\r\nbot: ${worker}\r\n`;
  const repository = await user.site('bots', webApp('a', { Procfile }));
  t.match(repository.output, /prepared: a.*Starting web/s);
  await must(repository.deploy({ version: 'b' }));
  t.equal(await server.text('bots', '/read?file=prepared'), 'prepared: b\n');
  await must(user.ssh('rollback bots'));
  t.equal(await server.text('bots', '/read?file=prepared'), 'missing');

  const logs = await untilLogged(user, 'bots', /a starts.*a starts/s);
  const events = [...logs.matchAll(/^bot: (\w \w+) (\d+)/gm)].sort((x, y) => x[2].localeCompare(y[2]));
  t.same(
    events.map(([, event]) => event),
    ['a starts', 'a stops', 'b starts', 'b stops', 'a starts'],
  );

  const pushed = await repository.deploy({ Procfile: 'web: node server.cjs\nbot: echo broken; exit 2' });
  t.equal(pushed.status, 0);
  t.match(said(pushed), /Warning: The process 'bot' ended with status 2.*broken/s);
});

t.test('an app with only a worker keeps the old one if the new one fails', async (t) => {
  const repository = await user.site('quiet', { Procfile: 'worker: echo old; sleep 600' });
  t.match(repository.output, "No process is named 'web'");
  t.match(await server.get('quiet'), { status: 503, text: 'It has no web process' });
  t.equal((await repository.deploy({ Procfile: 'worker: exit 9' })).status, 1);
  await untilLogged(user, 'quiet', /worker: old.*worker: old/s);
  t.match(await user.json('ps quiet'), noExtraItems([{ name: 'worker', release: 1, state: 'running' }]));
});

t.test('a name can change between a site and an app, under load', async (t) => {
  const repository = await user.site('both', { 'index.html': 'site' });
  const load = steadyLoad(server, 'both', '/', 1);
  await must(repository.deploy(webApp('app')));
  t.has(await user.json('show both'), { kind: 'app', state: 'running', runtime: 'sandbox' });
  await must(user.ssh('rollback both'));
  t.has(await user.json('show both'), { kind: 'site', state: 'live' });
  t.equal(await server.text('both'), 'site');
  t.same((await load.stop()).failures, []);
  await untilBorrowed(server, 0, 'both');
  t.match(await user.ssh('ps both'), { status: 1, stderr: 'both is a site' });
  await must(user.ssh('rollback both 2'));
  t.equal(await server.text('both'), 'app');
});
