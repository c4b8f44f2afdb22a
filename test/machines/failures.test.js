import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { emptyCache, inside, machineFolders, machineProcesses, startMachineServer } from '../support/machines.js';
import { descendants, readIfThere } from '../support/processes.js';
import { must, scratch, until } from '../support/run.js';
import { createUser } from '../support/user.js';

const processState = (pid) => /\) (\w)/.exec(readIfThere(`/proc/${pid}/stat`))?.[1];

const server = await startMachineServer(t);
const user = await createUser(server, 'alice');

/** Lists what remains of any machine, and of the claim on `name`. */
const leftovers = async (name) =>
  [
    machineFolders(server),
    machineProcesses(server),
    await server.sql('select name from machines union select name from names where name = $1', [name]),
  ].flat();

t.test('interrupting new leaves nothing behind, and frees the name', async (t) => {
  const client = user.start('new cut');
  await until(() => machineProcesses(server).length > 0);
  client.child.kill();
  t.ok(await until(async () => (await leftovers('cut')).length === 0));
});

t.test('if the server dies during new, the next server cleans up', async (t) => {
  const client = user.start('new crashed');
  await until(() => machineProcesses(server).length > 0);
  await server.stop('SIGKILL');
  await client.done;
  await server.start();
  t.ok(await until(async () => (await leftovers('crashed')).length === 0));
});

t.test('a guest that floods its console or breaks its own disk harms only itself', async (t) => {
  await must(user.ssh('new rogue --disk 128M'));
  const rogue = inside(user, 'rogue');
  await rogue.sh("seq 1200 > /dev/console; printf '\\033[2Jlast\\n' > /dev/console");
  await until(async () => (await must(user.ssh('logs rogue -n 1'))).includes('\\u001b[2Jlast'));
  t.equal((await user.json('logs rogue -n 5000')).length, 1000);
  t.match((await rogue.run('fallocate -l 200M big')).stderr, 'No space left');

  // The supervisor reads this file as it starts, and blocks forever if it is a pipe.
  await rogue.sh('rm -f big /etc/passwd /etc/machine-id; mkdir /etc/machine-id; mkfifo /etc/passwd');
  await must(user.ssh('stop rogue'));
  await server.stop();
  await server.start({ BERTH_LIMIT_BOOT_TIME: '3s' });
  t.match(await user.ssh('start rogue'), { status: 1, stderr: /not up after 3 seconds/ });
  t.match(await user.json('show rogue'), { state: 'failed', error: /not up after/ });
  t.same(machineProcesses(server), []);
  await must(user.ssh('rm rogue --yes'));

  // Restore the usual boot timeout for the other tests.
  await server.stop();
  await server.start();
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

t.test('a guest with a frozen sshd blocks neither its removal nor a server shutdown', async (t) => {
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
          .filter((pid) => processState(pid) === 'T').length >
        waiting.length / 2,
    );
    waiting.push(freezer, inside(owner, name).start('true'));
  }
  await must(owner.ssh('rm removed --yes'));
  t.equal((await other.stop()).status, 0);
  for (const { done } of waiting) t.not((await done).status, 0);
  t.same([machineProcesses(other), other.errors()], [[], []]);
});

t.test('a machine still starts after the image cache is lost', async (t) => {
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
