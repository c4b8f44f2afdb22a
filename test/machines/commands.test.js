import assert from 'node:assert/strict';
import t from 'tap';
import { inside, machineFolders, machineProcesses, startMachineServer } from '../support/machines.js';
import { noExtraItems } from '../support/patterns.js';
import { readIfThere } from '../support/processes.js';
import { must, until } from '../support/run.js';
import { createAdmin, createUser } from '../support/user.js';

const server = await startMachineServer(t, { BERTH_RUNTIME: 'sandbox' });
const admin = await createAdmin(server);
const alice = await createUser(server, 'alice');
const bob = await createUser(server, 'bob');
// An account is created by its first change, and the administrator cannot name it before that.
await must(bob.ssh('token create'));
const names = async (line) => (await alice.json(line)).map(({ name }) => name);

// Several tests count what a user or the server has, so each test starts with nothing.
t.afterEach(async () => {
  for (const user of [alice, bob])
    for (const { name } of await user.json('ls')) await must(user.ssh(`rm ${name} --yes`));
});

t.afterEach(() => assert.deepEqual(server.errors(), []));

t.test('new generates a name, and says how to connect and how the machine is isolated', async (t) => {
  const output = await must(alice.ssh('new'));
  const [name] = await names('ls');
  t.match(name, /^[a-z]+-[a-z]+$/);
  t.match(output, `${name} is running in a sandbox`);
  t.match(output, `ssh -p ${server.ports.ssh} vm+${name}@localhost`);
  t.strictSame(await alice.json(`rm ${name} --yes`), { name, heldUntil: null });
});

t.test('sites and machines share one namespace, and commands refuse the wrong kind', async (t) => {
  await alice.site('blog', { 'index.html': 'x' });
  await must(alice.ssh('new dev'));
  t.match(await alice.ssh('new blog'), { status: 1, stderr: /already have/ });
  t.match(await bob.ssh('create dev'), { status: 1, stderr: /is taken/ });
  t.match(await alice.ssh('tag blog a'), { status: 1, stderr: /blog is not a machine/ });
  t.match(await alice.ssh('releases dev'), { status: 1, stderr: /dev is not a site/ });
});

t.test('ls filters by text, kind and tag', async (t) => {
  await alice.site('log', { 'index.html': 'x' });
  await must(alice.ssh('new tagged --tag work --tag env=test'));
  t.same(
    [await names('ls'), await names('ls lo'), await names('ls --kind machine')],
    [['log', 'tagged'], ['log'], ['tagged']],
  );
  t.same((await alice.json('tag tagged old --remove work')).tags, ['env=test', 'old']);
  t.same([await names('ls --tag old --tag env=test'), await names('ls --tag work')], [['tagged'], []]);
});

t.test("a variable's value is in no listing, log, table or command line", async (t) => {
  await must(alice.ssh('new vault --env SECRET=hunter2'));
  const lines = machineProcesses(server).map((pid) => readIfThere(`/proc/${pid}/cmdline`));
  const rows = await server.sql("select encode(env, 'escape') from machines");
  t.notMatch(
    JSON.stringify([await alice.json('show vault'), await alice.json('audit'), rows, lines, server.running.stderr()]),
    'hunter2',
  );
});

t.test('invalid sizes and options are refused with advice', async (t) => {
  const advice = {
    '--memory lots': 'such as 512M',
    '--memory 255M': 'from 256 MiB',
    '--memory 100T': 'from 256 MiB',
    '--cpus 999': 'at most',
    '--disk 1M': 'at least 128 MiB',
    '--env 1X=a': 'cannot start with a digit',
    '--env PATH=/x': '.profile',
    "--tag 'a b'": 'letters, digits',
    '--image none': 'image ls',
    '--snapshot none': 'snapshot ls',
  };
  for (const [flags, expected] of Object.entries(advice))
    t.match((await alice.ssh(`new ${flags}`)).stderr, expected, flags);
  t.same(machineFolders(server), []);
});

t.test('a renamed machine answers to its new name only', async (t) => {
  await must(alice.ssh('new before'));
  await must(alice.ssh('rename before after'));
  t.equal(await inside(alice, 'after').sh('echo $BERTH_NAME; cat /etc/hostname'), 'after\nafter');
  t.equal((await inside(alice, 'before').run('true')).status, 1);
  t.match(await bob.ssh('new before'), { status: 1, stderr: /is taken/ });
});

t.test('a snapshot keeps the disk as it was, and survives the removal of its machine', async (t) => {
  await must(alice.ssh('new work --env SECRET=hunter2'));
  await inside(alice, 'work').sh('echo then > file; chown 1234 file; rm -r /usr/share/doc; mkdir /usr/share/doc');
  await must(alice.ssh('snapshot create work saved'));
  t.match(await alice.ssh('snapshot create work saved'), { status: 1, stderr: /already have/ });
  await must(alice.ssh('', { input: 'ssh work echo now > file\nrm work --yes\nnew work --snapshot saved\n' }));
  t.equal(
    await inside(alice, 'work').sh('cat file; stat -c %u file; ls /usr/share/doc; echo $SECRET'),
    'then\n1234\nhunter2',
  );
  t.match(await alice.json('snapshot ls'), noExtraItems([{ name: 'saved', machine: 'work' }]));
  t.same(await bob.json('snapshot ls'), []);
  t.equal((await bob.ssh('new --snapshot saved')).status, 1);
  await must(alice.ssh('snapshot rm saved --yes'));
  t.equal(machineFolders(server).length, 1);
});

t.test('run passes input, output and status through, and leaves no machine even when interrupted', async (t) => {
  t.match(await alice.ssh('run -e N=5 -- tr a-z A-Z; echo err >&2; exit $N', { input: 'quiet' }), {
    status: 5,
    stdout: /^QUIET$/,
    stderr: /^err\n$/,
  });
  t.same(machineFolders(server), []);
  const interrupted = alice.start('run -- echo up; sleep 600');
  await until(interrupted.stdout);
  t.same(await names('ls --kind machine'), []);
  interrupted.child.kill();
  t.ok(await until(() => machineFolders(server).length === 0));
});

t.test('concurrent requests cannot exceed any limit of a tier', async (t) => {
  await must(admin.ssh('admin tier set small --machines 2 --cpus 3 --memory 1G --disk 30G'));
  await must(admin.ssh('admin tier bob small'));
  t.teardown(() => must(admin.ssh('admin tier bob default')));
  const results = await Promise.all(Array.from({ length: 6 }, () => bob.ssh('new --memory 256M')));
  t.same(results.map(({ status }) => status).sort(), [0, 0, 1, 1, 1, 1]);
  t.match(results.find(({ status }) => status).stderr, '3 machines, and your tier (small) allows 2 machines');

  const [{ name }, { name: other }] = await bob.json('ls');
  await must(bob.ssh(`resize ${name} --cpus 2 --memory 768M --disk 20G`));
  for (const flags of ['--cpus 2', '--memory 257M', '--disk 10241M'])
    t.match(await bob.ssh(`resize ${other} ${flags}`), { status: 1, stderr: /your tier/ }, flags);
  t.match(await bob.ssh(`snapshot create ${name}`), { status: 1, stderr: /of disk/ });
  t.has(await admin.json('admin tier bob'), {
    tier: { name: 'small' },
    used: { machines: 2, cpus: 3, memoryMib: 1024 },
  });
  t.match(
    (await admin.json('admin df')).accounts.find(({ handle }) => handle === 'bob'),
    { machines: 2 },
  );
});
