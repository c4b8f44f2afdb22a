import t from 'tap';
import { must } from '../support/run.js';
import { startServer } from '../support/server.js';
import { createUser } from '../support/user.js';

const server = await startServer(t, { BERTH_LIMIT_NAMES: '8' });
const alice = await createUser(server, 'alice');
const bob = await createUser(server, 'bob');

t.test('renamed and removed names are reserved for their owner for 30 days', async (t) => {
  await alice.site('old', { 'index.html': 'moving' });
  await must(alice.ssh('create blog'));
  await must(alice.ssh('rename old new'));
  t.equal(await server.text('new'), 'moving');
  t.equal((await server.get('old', '/', { secure: false })).status, 404);
  t.match(await alice.ssh('rename new blog'), { status: 1, stderr: /already have/ });
  t.match(await alice.ssh('rm new'), { status: 2, stderr: /--yes/ });
  const { heldUntil } = await alice.json('rm new --yes');
  t.equal(Math.round((Date.parse(heldUntil) - Date.now()) / 86_400_000), 30);
  t.equal((await server.get('new', '/', { secure: false })).status, 404);

  for (const name of ['old', 'new']) t.match(await bob.ssh(`create ${name}`), { status: 1, stderr: /is taken/ });
  t.match(await alice.json('create new'), { state: 'empty', release: null });
  t.equal(await must(alice.git(['ls-remote', alice.remote('new')])), '', 'the old repository is gone');
  await server.sql("update names set held_until = now() where name = 'old'");
  t.equal((await bob.ssh('create old')).status, 0);
});

t.test('only one of several racing users gets a name, and parallel creates cannot exceed the limit', async (t) => {
  const users = await Promise.all([1, 2, 3].map(() => createUser(server, 'git')));
  t.same(
    (await Promise.all(users.map((user) => user.ssh('create prize')))).map(({ status }) => status).sort(),
    [0, 1, 1],
  );
  await Promise.all(Array.from({ length: 12 }, (_, index) => users[0].ssh(`create many-${index}`)));
  t.equal((await users[0].json('ls')).length, 8);
});

t.test('only an administrator can create the name www', async (t) => {
  t.match(await bob.ssh('create www'), { status: 1, stderr: /Only an administrator/ });
});

t.test('the server has logged no errors', async (t) => {
  t.same(server.errors(), []);
});
