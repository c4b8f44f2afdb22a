import { existsSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import {
  CACHE,
  descendants,
  emptyCache,
  inside,
  machineFolders,
  machineProcesses,
  readIfThere,
  startMachineServer,
} from '../support/machines.js';
import { must, run, scratch, start, until } from '../support/run.js';
import { berth, PROGRAM } from '../support/server.js';
import { createUser } from '../support/user.js';

/** Covers its first argument with a file that cannot be run, and then runs the rest. */
const HIDE = `import ctypes, os, sys
assert ctypes.CDLL(None).mount(b'/dev/null', sys.argv[1].encode(), None, 4096, None) == 0
os.execv(sys.argv[2], sys.argv[2:])`;

const stateOf = (pid) => /\) (\w)/.exec(readIfThere(`/proc/${pid}/stat`))?.[1];

const server = await startMachineServer(t);
const user = await createUser(server, 'alice');
const leftovers = async () =>
  [
    machineFolders(server),
    machineProcesses(server),
    await server.sql('select name from machines union select name from names'),
  ].flat();

t.test('a new that is interrupted leaves nothing, not even the name', async (t) => {
  const client = user.start('new cut');
  await until(() => machineProcesses(server).length > 0);
  client.child.kill();
  t.ok(await until(async () => (await leftovers()).length === 0));
});

t.test('a new that the server dies in is cleared up by the next server', async (t) => {
  const client = user.start('new crashed');
  await until(() => machineProcesses(server).length > 0);
  await server.stop('SIGKILL');
  await client.done;
  await server.start();
  t.ok(await until(async () => (await leftovers()).length === 0));
});

t.test('a guest that floods its console or breaks its own disk harms only itself', async (t) => {
  await must(user.ssh('new rogue --disk 128M'));
  const rogue = inside(user, 'rogue');
  await rogue.sh("seq 1200 > /dev/console; printf '\\033[2Jlast\\n' > /dev/console");
  await until(async () => (await must(user.ssh('logs rogue -n 1'))).includes('\\u001b[2Jlast'));
  t.equal((await user.json('logs rogue -n 5000')).length, 1000);
  t.match((await rogue.run('fallocate -l 200M big')).stderr, 'No space left');

  // The supervisor reads this file as it starts, and would wait on a pipe for ever.
  await rogue.sh('rm -f big /etc/passwd /etc/machine-id; mkdir /etc/machine-id; mkfifo /etc/passwd');
  await must(user.ssh('stop rogue'));
  await server.stop();
  await server.start({ BERTH_LIMIT_BOOT_TIME: '3s' });
  t.match(await user.ssh('start rogue'), { status: 1, stderr: /not up after 3 seconds/ });
  t.match(await user.json('show rogue'), { state: 'failed', error: /not up after/ });
  t.same(machineProcesses(server), []);
  await must(user.ssh('rm rogue --yes'));
});

t.test("a boot that hangs shows the console's last lines", async (t) => {
  const other = await startMachineServer(t, { BERTH_RUNTIME: 'sandbox', BERTH_LIMIT_BOOT_TIME: '10s' });
  const owner = await createUser(other, 'bob');
  await must(owner.ssh('new hangs'));
  await inside(owner, 'hangs').sh('rm /etc/hostname /etc/resolv.conf; mkdir /etc/hostname; mkfifo /etc/resolv.conf');
  t.match(await owner.ssh('restart hangs'), {
    status: 1,
    stderr: /not up after 10 seconds.\nThe last lines on its console:\n.*\/etc\/hostname: Is a directory/,
  });
});

t.test('a guest that has frozen its sshd holds up neither its removal nor a server that is stopping', async (t) => {
  const other = await startMachineServer(t, { BERTH_RUNTIME: 'sandbox' });
  const owner = await createUser(other, 'bob');
  const waiting = [];
  for (const name of ['removed', 'left']) {
    await must(owner.ssh(`new ${name}`));
    const freezer = inside(owner, name).start('echo freezing; sleep 0.2; kill -STOP $PPID');
    await until(freezer.stdout);
    await until(
      () =>
        machineProcesses(other)
          .flatMap(descendants)
          .filter((pid) => stateOf(pid) === 'T').length >
        waiting.length / 2,
    );
    waiting.push(freezer, inside(owner, name).start('true'));
  }
  await must(owner.ssh('rm removed --yes'));
  t.equal((await other.stop()).status, 0);
  for (const { done } of waiting) t.not((await done).status, 0);
  t.same([machineProcesses(other), other.errors()], [[], []]);
});

t.test('a machine does not depend on the cache', async (t) => {
  const other = await startMachineServer(t, { BERTH_RUNTIME: 'sandbox' });
  const owner = await createUser(other, 'bob');
  await must(owner.ssh('', { input: 'new lasting\nssh lasting echo mine > file\n' }));
  await other.stop();
  const cache = scratch();
  await other.start({ BERTH_CACHE: cache });
  t.equal(await inside(owner, 'lasting').sh('cat file'), 'mine');
  t.equal(readdirSync(join(other.data, 'storage/images')).filter((name) => name.endsWith('.tar')).length, 1);
  await other.stop();
  await emptyCache(cache);
});

t.test(
  'without its packages the server still serves sites, and new, doctor and setup say what is missing',
  async (t) => {
    // A mount namespace in which one of the programs is not there. Without root that takes a user namespace too.
    const bwrap = (await must(run('sh', ['-c', 'command -v bwrap']))).trim();
    const own = process.getuid() === 0 ? [] : ['--map-current-user', '--keep-caps'];
    const hide = ['unshare', ...own, '--mount', 'python3', '-c', HIDE, bwrap, process.execPath, PROGRAM];
    const bare = await startMachineServer(t, {}, { command: [...hide, 'serve'] });
    const visitor = await createUser(bare, 'carol');
    await visitor.site('blog', { 'index.html': 'served' });
    t.equal(await bare.text('blog'), 'served');
    t.match(await visitor.ssh('new'), { status: 1, stderr: /lacks bubblewrap.\n.*berth setup/ });
    t.match(await run(hide[0], [...hide.slice(1), 'doctor']), {
      status: 1,
      stdout: /problem +Machines need: bubblewrap.\n +Run 'berth setup'/,
    });
    t.match(await run(hide[0], [...hide.slice(1), 'setup', '--no-packages']), {
      status: 1,
      stderr: /lacks bubblewrap/,
    });
  },
);

t.test('setup does nothing twice, shares one build, and leaves nothing when interrupted', async (t) => {
  t.match(await berth(['setup'], { BERTH_CACHE: CACHE }), { status: 0, stderr: /^The base image \w+ is ready.\n$/ });

  // An npm that never answers holds the build at its first step, with nothing downloaded.
  const folder = scratch();
  await must(
    run('sh', ['-c', `printf '#!/bin/sh\\necho >>${folder}/calls; exec sleep 600\\n' > npm; chmod +x npm`], {
      cwd: folder,
    }),
  );
  const env = { BERTH_CACHE: join(folder, 'cache'), PATH: `${folder}:${process.env.PATH}` };
  const runs = [1, 2].map(() => start(process.execPath, [PROGRAM, 'setup'], { env }));
  await until(
    () => runs.every((each) => each.stderr().includes('downloading Node')) && existsSync(join(folder, 'calls')),
  );
  t.equal(await must(run('cat', [join(folder, 'calls')])), '\n');
  for (const { child } of runs) child.kill('SIGINT');
  for (const { done } of runs) t.match(await done, { status: 1, stderr: /not finished/ });
  t.same(readdirSync(join(folder, 'cache/images')), ['build.lock']);
});
