import assert from 'node:assert/strict';
import { existsSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { canApplyCgroupLimits } from '#src/machines/host/cgroup.js';
import { builtBy, json, logsOf, said, startAppServer, untilBorrowed, untilLogged, webApp } from '../support/apps.js';
import { machineFolders } from '../support/machines.js';
import { noExtraItems } from '../support/patterns.js';
import { must, scratch, until } from '../support/run.js';
import { createUser } from '../support/user.js';

const server = await startAppServer(t, { BERTH_LIMIT_BUILD_LOG: '20KB', BERTH_LIMIT_SSH_KEEPALIVE: '1s' });
const user = await createUser(server, 'git');
/** Returns a build command that writes `text` as the home page. */
const page = (text) => `mkdir -p dist; echo -n "${text}" >dist/index.html`;
const ENDLESS_BUILD = builtBy('echo stuck here; sleep 600');

/** Starts a push, and resolves once it has printed `text`. */
async function pushUntil(repository, files, text) {
  await repository.commit(files);
  const pushing = repository.startPush();
  await until(() => text.test(pushing.stderr()), pushing.stderr);
  return pushing;
}

t.afterEach(() => assert.deepEqual(server.errors(), []));

t.test("a build cannot read the host's files or variables, or another app's cache", async (t) => {
  const outside = join(scratch(), 'outside');
  writeFileSync(outside, 'host file');
  await user.site('first', builtBy(`echo mine >/cache/marker; ${page('a')}`));
  const reads = [outside, join(server.data, 'secret'), '/cache/marker'].map((path) => `cat ${path} || true`);
  const { output } = await user.site(
    'nosy',
    builtBy(
      `${reads.join('; ')}; echo x >${outside}-made || true; env | grep -E '^(GIT_|BERTH_(DATA|CACHE))' || echo clean; ${page('b')}`,
    ),
  );
  t.equal(output.match(/cat: .*No such file/g).length, 3);
  t.match(output, /^remote: +clean/m);
  t.notOk(existsSync(`${outside}-made`));
});

t.test('git works inside a build, and the source is as it was committed', async (t) => {
  const git =
    'git init -q /tmp/a; git -C /tmp/a -c user.name=a -c user.email=a@example.test commit -q --allow-empty -m fixture; git clone -q /tmp/a b';
  const long = `${'long-ü/'.repeat(30)}${'x'.repeat(120)}`;
  const files = {
    [long]: ' long',
    link: { link: long },
    kept: ' $Format:%H$',
    '.gitattributes': 'kept export-ignore export-subst',
  };
  await user.site('gits', { ...files, ...builtBy(`${git}; ${page('$(git -C b log --format=%s)$(cat link kept)')}`) });
  t.equal(await server.text('gits'), 'fixture long $Format:%H$');
});

t.test("a build's output cannot publish outside links, hidden files or special files", async (t) => {
  const links =
    'ln -s /etc/passwd dist/absolute; ln -s ../berth.json dist/up; ln -s index.html dist/inside; ln dist/index.html dist/hard; echo A=1 >dist/.env';
  const repository = await user.site('odd', builtBy(`${page('odd')}; ${links}; sleep 600 &`));
  t.match(repository.output, /outside the site are not served: 'absolute', 'up'/);
  const statuses = await Promise.all(
    ['absolute', 'up', '.env', 'inside', 'hard'].map(async (name) => (await server.get('odd', `/${name}`)).status),
  );
  t.same(statuses, [404, 404, 404, 200, 200]);

  for (const [files, message] of [
    [builtBy(`${page('x')}; mkfifo dist/pipe`), /output cannot be served. '.\/pipe' is not a plain file/],
    [builtBy('ln -s /etc out', { output: 'out' }), /left no folder 'out' inside the project/],
    [builtBy('true'), /wrote no index.html/],
    [
      builtBy(`printf '#!/bin/sh\\nyes' >/usr/local/bin/tar; chmod +x /usr/local/bin/tar; ${page('x')}`),
      /output cannot be served/,
    ],
    [builtBy('echo oops >&2; exit 3'), /oops\nThe build failed: .* ended with status 3/],
  ]) {
    const pushed = await repository.deploy(files);
    t.equal(pushed.status, 1);
    t.match(said(pushed), message);
  }
  t.equal(await server.text('odd'), 'odd');
});

t.test('each release keeps its build log, and a long log keeps only its start and end', async (t) => {
  const repository = await user.site('loud', builtBy(`seq 200000; ${page('x')}`));
  t.match(said({ stderr: repository.output }), /^ {2}1\n {2}2\n.*past 20 KB.*^ {2}200000\n/ms);
  t.ok(repository.output.length < 30_000);
  await must(repository.deploy(builtBy(`echo second; ${page('x')}`)));
  t.match(await logsOf(user, 'loud', '--build 1'), /build: +1\n.*build: +200000\n.*Live at/s);
  t.notMatch(await logsOf(user, 'loud'), /^build:/m);
  t.match(await user.ssh('logs loud --build 9'), { status: 1, stderr: 'no release 9' });
});

t.test("a newer push cancels the running build, and another app's build does not wait for it", async (t) => {
  const repository = await user.site('race', builtBy(page('zero')));
  const slow = await pushUntil(repository, ENDLESS_BUILD, /^remote: +stuck here/m);
  await user.site('aside', builtBy(page('aside')));
  await must(repository.deploy(builtBy(page('newest'))));
  t.match(await slow.done, { status: 1, stderr: 'A newer push' });
  t.equal(await server.text('race'), 'newest');
  t.match(
    await user.json('releases race'),
    noExtraItems([
      { commit: (await must(repository.git('rev-parse', 'HEAD'))).trim(), live: true },
      { state: 'failed' },
      { commit: repository.first, live: false },
    ]),
  );
});

t.test('an interrupted deploy leaves the old release serving and no machine behind, and can be retried', async (t) => {
  const repository = await user.site('cut', webApp('old'));
  const waitUnlessGoIsSet = '[ -n "$GO" ] || { echo waiting now; sleep 600; }';
  const building = { Procfile: 'web: node server.cjs', ...builtBy(waitUnlessGoIsSet) };
  const starting = { Procfile: `web: ${waitUnlessGoIsSet}; node server.cjs`, 'berth.json': null };
  const pressCtrlC = (pushing) => process.kill(-pushing.child.pid, 'SIGINT');
  const interruptions = [
    [building, /^remote: +waiting now/m, pressCtrlC],
    [starting, /Starting web/, pressCtrlC],
    [building, /^remote: +waiting now/m, async () => t.match(await user.json('deploy cut --cancel'), { cancelled: 1 })],
    [starting, /Starting web/, () => must(user.ssh('rollback cut 1'))],
    [
      building,
      /^remote: +waiting now/m,
      () =>
        untilLogged(user, 'cut', /\$ \[ -n[^\n]*$/)
          .then(() => server.stop('SIGKILL'))
          .then(() => server.start()),
    ],
  ];
  for (const [files, progressLine, interruptDeploy] of interruptions) {
    const pushing = await pushUntil(repository, { ...files, version: 'new' }, progressLine);
    await interruptDeploy(pushing);
    t.not((await pushing.done).status, 0);
    await until(async () => (await user.json('releases cut'))[0].state === 'failed');
    t.equal(await server.text('cut'), 'old');
    await untilBorrowed(server, 1);
  }
  t.equal(machineFolders(server).length, 1);
  t.match(await repository.push(), { status: 1, stderr: 'deploy cut' });
  await must(user.ssh('env set cut GO=1 --no-deploy'));
  await must(user.ssh('deploy cut'));
  t.equal(await server.text('cut'), 'new');
});

t.test('removing an app cancels its build and removes its cache', async (t) => {
  const before = machineFolders(server, 'build-caches');
  const pushing = await pushUntil(await user.repository('doomed', {}), ENDLESS_BUILD, /^remote: +stuck here/m);
  const following = user.start('logs doomed --build 1 -f');
  await until(() => /build 1: +stuck here/.test(following.stdout()));
  await must(user.ssh('rm doomed --yes'));
  t.same([(await pushing.done).status, (await following.done).status], [1, 0]);
  t.same(machineFolders(server, 'build-caches'), before);
});

t.test('builds are limited in number, time, disk and memory', async (t) => {
  const limits = { TIME: '8s', DISK: '128MiB', MEMORY: '256MiB' };
  const small = await startAppServer(t, {
    BERTH_LIMIT_BUILDS: '2',
    BERTH_LIMIT_BUILD_QUEUE: '2',
    ...Object.fromEntries(Object.entries(limits).map(([name, value]) => [`BERTH_LIMIT_BUILD_${name}`, value])),
  });
  const owner = await createUser(small, 'git');
  const [repository, third, other] = [
    await owner.repository('big', {}),
    await owner.repository('third', builtBy(page('third'))),
    await owner.repository('next', builtBy(page('next'))),
  ];
  const slow = await pushUntil(repository, ENDLESS_BUILD, /^remote: +stuck here/m);
  const waiting = other.startPush();
  await until(() => waiting.stderr().includes('Waiting for other builds'), waiting.stderr);
  t.match(await third.push(), { status: 1, stderr: 'already has 2 builds running or waiting' });
  t.match(await waiting.done, { status: 0 });
  t.match(await slow.done, { status: 1, stderr: 'took more than 8s' });

  for (const build of [
    'head -c 200M /dev/zero >/tmp/one',
    'for n in 1 2 3; do head -c 60M /dev/zero >/cache/$n; done; sleep 600',
  ])
    t.match(await repository.deploy(builtBy(build)), { status: 1, stderr: 'filled its 134.2 MB of disk' });
  t.match(await repository.deploy(builtBy(`ls /cache | wc -l; ${page('x')}`)), { status: 0, stderr: /^remote: +0 /m });
  const overMemory = await repository.deploy({
    'berth.json': json({ build: `python3 -c "b'x' * 600_000_000"; ${page('x')}` }),
  });
  t.match(
    overMemory,
    (await canApplyCgroupLimits()) ? { status: 1, stderr: 'more than its 256 MiB of memory' } : { status: 0 },
  );
});
