import t from 'tap';
import { inside, machineFolders, machineProcesses, readIfThere, startMachineServer } from '../support/machines.js';
import { noExtraItems } from '../support/patterns.js';
import { must, until } from '../support/run.js';
import { createAdmin, createUser } from '../support/user.js';

const server = await startMachineServer(t, { BERTH_RUNTIME: 'sandbox' });
const admin = await createAdmin(server);
const [alice, bob] = [await createUser(server, 'alice'), await createUser(server, 'bob')];
const names = async (line) => (await alice.json(line)).map(({ name }) => name);

t.test('new makes up a name, and says how to get in and how it is isolated', async (t) => {
  const output = await must(alice.ssh('new'));
  const [name] = await names('ls');
  t.match(name, /^[a-z]+-[a-z]+$/);
  t.match(output, `${name} is running in a sandbox`);
  t.match(output, `ssh -p ${server.ports.ssh} vm+${name}@localhost`);
  t.strictSame(await alice.json(`rm ${name} --yes`), { name, heldUntil: null });
});

t.test('sites and machines share one space of names, and each command takes its own kind', async (t) => {
  await alice.site('blog', { 'index.html': 'x' });
  await must(alice.ssh('new dev --tag work --tag env=test --env SECRET=hunter2'));
  t.match(await alice.ssh('new blog'), { status: 1, stderr: /already have/ });
  t.match(await bob.ssh('create dev'), { status: 1, stderr: /is taken/ });
  t.match(await alice.ssh('tag blog a'), { status: 1, stderr: /blog is not a machine/ });
  t.match(await alice.ssh('releases dev'), { status: 1, stderr: /dev is not a site/ });
});

t.test('ls filters by text, kind and tag', async (t) => {
  t.same(
    [await names('ls'), await names('ls lo'), await names('ls --kind machine')],
    [['blog', 'dev'], ['blog'], ['dev']],
  );
  t.same((await alice.json('tag dev old --remove work')).tags, ['env=test', 'old']);
  t.same([await names('ls --tag old --tag env=test'), await names('ls --tag work')], [['dev'], []]);
});

t.test("a variable's value is in no listing, log, table or command line", async (t) => {
  const lines = machineProcesses(server).map((pid) => readIfThere(`/proc/${pid}/cmdline`));
  const rows = await server.sql("select encode(env, 'escape') from machines");
  t.notMatch(
    JSON.stringify([await alice.json('show dev'), await alice.json('audit'), rows, lines, server.running.stderr()]),
    'hunter2',
  );
});

t.test('bad sizes and options are refused with what would work', async (t) => {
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
  t.equal(machineFolders(server).length, 1);
});

t.test('a renamed machine answers to its new name only', async (t) => {
  await must(alice.ssh('rename dev work'));
  t.equal(await inside(alice, 'work').sh('echo $BERTH_NAME; cat /etc/hostname'), 'work\nwork');
  t.equal((await inside(alice, 'dev').run('true')).status, 1);
  t.match(await bob.ssh('new dev'), { status: 1, stderr: /is taken/ });
});

t.test('a snapshot keeps the disk as it was, and outlasts its machine', async (t) => {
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

t.test('run passes input, output and status, and leaves nothing even when it is cut off', async (t) => {
  t.match(await alice.ssh('run -e N=5 -- tr a-z A-Z; echo err >&2; exit $N', { input: 'quiet' }), {
    status: 5,
    stdout: /^QUIET$/,
    stderr: /^err\n$/,
  });
  t.equal(machineFolders(server).length, 1);
  const cut = alice.start('run -- echo up; sleep 600');
  await until(cut.stdout);
  t.same(await names('ls --kind machine'), ['work']);
  cut.child.kill();
  t.ok(await until(() => machineFolders(server).length === 1));
});

t.test('parallel requests cannot pass any cap of a tier', async (t) => {
  await must(admin.ssh('admin tier set small --machines 2 --cpus 3 --memory 1G --disk 30G'));
  await must(admin.ssh('admin tier bob small'));
  const results = await Promise.all(Array.from({ length: 6 }, () => bob.ssh('new --memory 256M')));
  t.same(results.map(({ status }) => status).sort(), [0, 0, 1, 1, 1, 1]);
  t.match(results.find(({ status }) => status).stderr, '3 machines, and your tier (small) allows 2 machines');

  const [{ name }, { name: other }] = await bob.json('ls');
  await must(bob.ssh(`resize ${name} --cpus 2 --memory 768M --disk 20G`));
  for (const more of ['--cpus 2', '--memory 257M', '--disk 10241M'])
    t.match(await bob.ssh(`resize ${other} ${more}`), { status: 1, stderr: /your tier/ }, more);
  t.match(await bob.ssh(`snapshot create ${name}`), { status: 1, stderr: /of disk/ });
  t.match(await admin.json('admin tier bob'), {
    tier: { name: 'small' },
    used: { machines: 2, cpus: 3, memoryMib: 1024 },
  });
  t.match(
    (await admin.json('admin df')).accounts.find(({ handle }) => handle === 'bob'),
    { machines: 2 },
  );
});

t.test('tokens are listed without their secret, expire, and die with their key or a lock', async (t) => {
  const laptop = await createUser(server, 'git');
  await must(laptop.join((await alice.json('key add --label laptop')).code));
  const reach = async ({ token }) =>
    (await server.get('work', '/', { headers: { authorization: `Bearer ${token}` } })).status;
  const [ofLaptop, own, brief] = [
    await laptop.json('token create'),
    await alice.json('token create'),
    await alice.json('token create --expires 1s'),
  ];
  t.same([await reach(ofLaptop), await reach(own)], [502, 502]);
  t.notMatch(
    JSON.stringify([await alice.json('token ls'), await server.sql('table tokens'), await alice.json('audit')]),
    own.token,
  );
  await until(async () => (await reach(brief)) === 404);
  await must(alice.ssh('key rm laptop --yes'));
  t.same([await reach(ofLaptop), await reach(own)], [404, 502]);
  await must(admin.ssh('admin lock alice'));
  t.equal(await reach(own), 404);
  t.match(await inside(alice, 'work').run('true'), { status: 1, stderr: /is locked/ });
  t.match(await bob.ssh('token create --scope admin'), { status: 2, stderr: /read,deploy,machines,llm/ });
  t.same(server.errors(), []);
});
