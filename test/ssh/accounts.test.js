import { renameSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { noExtraItems } from '../support/patterns.js';
import { must, run, scratch, until, utf16 } from '../support/run.js';
import { berth, startServer } from '../support/server.js';
import { createAdmin, createUser, makeKey } from '../support/user.js';

const server = await startServer(t, { BERTH_SIGNUP: 'invite', BERTH_LIMIT_KEYS: '3' });
const admin = await createAdmin(server);
// One test restarts the server, which replaces both of these.
const { adminCode, running: firstRun } = server;

async function createInvitedUser(handle) {
  const user = await createUser(server, handle);
  await must(user.join(`${(await admin.json('admin invite')).code} ${handle}`));
  return user;
}

t.test('the start-up code creates one administrator, and no code is logged or stored in plain text', async (t) => {
  t.strictSame(await admin.json('whoami'), {
    handle: 'operator',
    fingerprint: admin.key.fingerprint,
    admin: true,
    app: null,
  });
  t.match(await (await createUser(server, 'late')).join(adminCode), {
    status: 1,
    stderr: /wrong, used or expired/,
  });
  t.notMatch(firstRun.stderr(), adminCode);
  const { code } = await admin.json('admin invite');
  t.notMatch(
    JSON.stringify([await server.sql('table join_codes'), await server.sql('table audit')]),
    code.slice(0, 11),
  );
});

t.test('a join that fails leaves the code usable', async (t) => {
  const { code } = await admin.json('admin invite');
  const user = await createUser(server, 'ada');
  t.match(await user.join(`${code} operator`), { status: 1, stderr: /is taken/ });
  t.match(await user.join(`${code} 'No Good'`), { status: 2, stderr: /cannot be a handle/ });
  t.match(await admin.join(code), { status: 1, stderr: /already belongs to operator/ });
  t.match(await user.ssh('', { options: ['-l', 'join'], input: `${code.toUpperCase()} ada\r\n` }), {
    status: 0,
    stdout: /Welcome, ada\./,
  });
  t.same(await user.json('handle lovelace'), { handle: 'lovelace' });
});

t.test('when several keys race to use one code, only one joins', async (t) => {
  const { code } = await admin.json('admin invite');
  const racers = await Promise.all([1, 2, 3, 4].map(() => createUser(server, 'git')));
  const results = await Promise.all(racers.map((user) => user.join(code)));
  t.same(results.map(({ status }) => status).sort(), [0, 1, 1, 1]);
});

t.test('an expired code is refused', async (t) => {
  const { code } = await admin.json('admin invite --expires 1h');
  await server.sql("update join_codes set expires_at = expires_at - interval '61 minutes'");
  t.equal((await (await createUser(server, 'slow')).join(code)).status, 1);
  t.match(await admin.ssh('admin invite --expires 91d'), { status: 2, stderr: /at most 90d/ });
});

t.test('a key joins an account only by connecting with the code', async (t) => {
  const user = await createInvitedUser('grace');
  const [laptop, other] = [await createUser(server, 'git'), await createUser(server, 'git')];
  const { code } = JSON.parse(
    await must(user.ssh('key add - --label laptop --json', { input: utf16(`${laptop.key.public}\r\n`) })),
  );
  t.equal((await laptop.ssh('whoami')).status, 255, 'naming a key does not add it');
  t.match(await other.join(code), { status: 1, stderr: /That code is for the key/ });
  await must(laptop.join(code));
  t.match(
    await laptop.json('key ls'),
    noExtraItems([{ current: false }, { fingerprint: laptop.key.fingerprint, label: 'laptop', current: true }]),
  );

  await must(other.join((await user.json('key add')).code));
  t.match(await (await createUser(server, 'git')).join((await user.json('key add')).code), {
    status: 1,
    stderr: /3 keys, which is the limit/,
  });
});

t.test("PuTTYgen's public key file is read, and a private key is refused", async (t) => {
  const key = await makeKey();
  const block = (await must(run('puttygen', [key.file, '-O', 'public']))).replaceAll('\n', '\r\n');
  t.equal(JSON.parse(await must(admin.ssh('key add - --json', { input: block }))).fingerprint, key.fingerprint);
  t.match(await admin.ssh('key add -', { input: await must(run('cat', [key.file])) }), {
    status: 1,
    stderr: /private key/,
  });
});

t.test('removing a key closes its connections and cancels its codes, and the last key cannot be removed', async (t) => {
  const user = await createInvitedUser('edsger');
  const second = await createUser(server, 'git');
  await must(second.join((await user.json('key add --label old')).code));
  await user.site('edsger', { 'index.html': 'x' });
  const { code } = await second.json('key add');
  const follower = second.start('logs edsger -f');
  await until(follower.stdout);

  t.equal((await user.ssh('key rm old')).status, 2, 'it needs confirmation');
  await must(user.ssh('key rm old --yes'));
  t.equal((await follower.done).status, 255);
  t.equal((await second.join(code)).status, 1);
  t.match(await user.ssh(`key rm ${user.key.fingerprint} -y`), { status: 1, stderr: /only key/ });
  t.match(await user.ssh(`key rm ${admin.key.fingerprint} -y`), { status: 1, stderr: /None of your keys/ });
});

t.test('a locked account can do nothing until it is unlocked, and its site stays up', async (t) => {
  const user = await createInvitedUser('linus');
  const site = await user.site('linus', { 'index.html': 'up' });
  const follower = user.start('logs linus -f');
  await until(follower.stdout);
  await must(admin.ssh(`admin lock ${user.key.fingerprint}`));
  t.equal((await follower.done).status, 255);
  t.match(await user.ssh('ls'), { status: 1, stderr: /is locked/ });
  t.match((await site.deploy({ 'index.html': 'changed' })).stderr, /is locked/);
  t.equal(await server.text('linus'), 'up');
  await must(admin.ssh('admin unlock linus'));
  t.match(
    await user.json('audit'),
    noExtraItems([
      { action: 'admin unlock', handle: 'operator' },
      { action: 'admin lock' },
      { action: 'push' },
      { action: 'join' },
    ]),
  );
  t.match(await admin.ssh('admin lock operator'), { status: 1, stderr: /yourself/ });
});

t.test('admin commands are hidden from other users, and an attempt to run one is audited', async (t) => {
  const user = await createInvitedUser('mallory');
  t.match(await user.ssh('admin invite'), { status: 1, stderr: /Only an administrator/ });
  t.notMatch(await must(user.ssh('help')), /admin/);
  t.match((await admin.json('admin audit mallory'))[0], { outcome: 'forbidden' });
});

t.test('an administrator can recover an account whose key is lost', async (t) => {
  await createInvitedUser('barbara');
  const replacement = await createUser(server, 'git');
  await must(replacement.join((await admin.json('admin recover barbara')).code));
  t.match(await replacement.json('whoami'), { handle: 'barbara', admin: false });
});

t.test('berth recover restores administrator access, with the server running or stopped', async (t) => {
  const codeFrom = async (...args) =>
    /join@localhost (\S+)/.exec(await must(berth(['recover', ...args], server.env)))[1];
  const first = await createUser(server, 'git');
  await must(first.join(await codeFrom('operator')));
  t.match(await first.json('whoami'), { handle: 'operator', admin: true });

  await server.stop();
  const code = await codeFrom();
  await server.start();
  t.equal(server.adminCode, undefined, 'no code is printed while there is an administrator');
  const second = await createUser(server, 'git');
  t.match(JSON.parse(await must(second.join(`${code} rescue --json`))), { handle: 'rescue', admin: true });
  t.match(await berth(['recover', 'nobody'], server.env), { status: 1, stderr: /No account/ });
});

t.test('changes to the administrator keys file apply without a restart', async (t) => {
  const [listed, restricted] = [await makeKey(), await makeKey()];
  const file = join(scratch(), 'authorized_keys');
  writeFileSync(file, utf16(`# admins\r\n\r\n${listed.public}\r\nfrom="127.0.0.2" ${restricted.public}\r\n`));
  const other = await startServer(t, { BERTH_SIGNUP: 'invite', BERTH_ADMIN_KEYS: file });
  const [first, second] = [await createUser(other, 'first', [listed]), await createUser(other, 'second', [restricted])];
  t.equal(other.adminCode, undefined);
  t.match(await first.json('whoami'), { handle: 'first', admin: true });
  t.equal((await second.ssh('whoami')).status, 255);
  t.match(other.running.stderr(), /line 4 is skipped. Key options/);

  writeFileSync(`${file}.new`, restricted.public);
  renameSync(`${file}.new`, file);
  await until(async () => !(await first.json('whoami')).admin);
  t.equal((await second.json('whoami')).admin, true);
});

t.test('with open sign-up, a key can move to another account only if its own is unused', async (t) => {
  const other = await startServer(t);
  const [main, unused, busy] = await Promise.all(['main', 'unused', 'busy'].map((login) => createUser(other, login)));
  await Promise.all([must(unused.ssh('ls')), must(unused.ssh('ls')), must(busy.ssh('create busy'))]);
  const { code } = await main.json('key add');
  t.match(await busy.join(code), { status: 1, stderr: /already belongs to busy/ });
  await must(unused.join(code));
  t.same(await other.sql('select handle from accounts order by handle collate "C"'), [
    { handle: '(anonymous)' },
    { handle: 'busy' },
    { handle: 'main' },
  ]);
});
