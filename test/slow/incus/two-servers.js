import { chmodSync, existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { fsck, history, newFile, returning } from '../../backup/helpers.js';
import { builtBy, json, startAppServer, webApp } from '../../support/apps.js';
import { BODIES, startLlmServer } from '../../support/llm.js';
import { bareImage } from '../../support/lxd.js';
import { CACHE, inside, machineFolders } from '../../support/machines.js';
import { noExtraItems } from '../../support/patterns.js';
import { BASE_ENV, must, run, scratch, start, until, utf16, writeFiles } from '../../support/run.js';
import { berth, PROGRAM } from '../../support/server.js';
import { startDatabase } from '../../support/servers.js';
import { WORLD } from '../../support/world.js';

const CHANGE_FILES = `echo kept >note; ln note twin; ln -s note link; echo odd >"$(printf 'a\\nb')"; truncate -s 200M sparse; rm /usr/bin/tmux
  useradd -m guest; chmod 4711 twin; python3 -c 'import os; os.setxattr("note", "user.mark", b"x")'
  printf '#!/bin/sh\\necho up >>/root/boots\\n' >/etc/rc.local; chmod +x /etc/rc.local`;
const DESCRIBE_FILES = `cat link a?b /etc/ssh/ssh_host_ed25519_key.pub; stat -c '%n %h %a %U %s %Y' twin sparse; stat -c %U /home/guest; du -m sparse
  command -v tmux; python3 -c 'import os; print(os.getxattr("note", "user.mark"))'`;

/** The second part of the sequence in incus.test.js. Each step relies on the machines and server roles that earlier ones left. */
export async function twoServerSteps(t, { lxd, world }) {
  const database = await startDatabase(t);
  const links = [await database.link(), await database.link()];
  const shared = {
    ...{ BERTH_CACHE: CACHE, BERTH_STORAGE: join(scratch(), 'storage'), BERTH_SECRET: '0'.repeat(64) },
    ...{ BERTH_DATABASE_URL: links[0].url, BERTH_SIGNUP: 'open', BERTH_OUTBOUND: 'none' },
  };

  // The installation starts as one host, with sandboxes.
  const { server: single, vendor, admin: operator, customer } = await startLlmServer(t, shared, startAppServer);
  const owner = await customer('1');
  await must(owner.ssh('new dev'));
  const filesBefore = await inside(owner, 'dev').sh(`${CHANGE_FILES}\n${DESCRIBE_FILES}`);
  await must(owner.ssh('snapshot create dev early'));
  const shop = await owner.site('shop', webApp('one', { 'berth.json': json({ volume: true }) }));
  await single.text('shop', '/count');
  await single.stop();

  const cluster = { ...shared, ...vendor.settings, ...(await lxd.client()) };
  const settings = [0, 1].map((index) => ({
    ...cluster,
    ...{ BERTH_DATA: index === 0 ? single.data : join(scratch(), 'data'), BERTH_DATABASE_URL: links[index].url },
    ...{ BERTH_PEER_ADDRESS: `127.0.0.1:${7401 + index}`, BERTH_SSH_PORT: `${2201 + index}` },
    ...{ BERTH_HTTP_PORT: `${8001 + index}`, BERTH_HTTPS_PORT: `${9001 + index}`, BERTH_PUBLIC_HTTPS_PORT: '443' },
  }));
  const beforeMove = await berth(['serve'], settings[0]);
  const onOtherHost = await berth(['move-machines'], settings[1]);
  const withoutPeerAddress = await berth(['serve'], { ...settings[0], BERTH_PEER_ADDRESS: '' });
  const moved = await berth(['move-machines'], settings[0]);
  await must(moved);
  const servers = [await startAppServer(t, settings[0]), await startAppServer(t, settings[1])];
  const users = [await returning(owner, servers[0]), await returning(owner, servers[1])];
  const admins = [await returning(operator, servers[0]), await returning(operator, servers[1])];

  const roles = async () =>
    (await database.sql('select role from servers order by address')).map(({ role }) => role).join();
  const sh = (index, command, name = 'dev') => inside(users[index], name).sh(command);
  const untilServed = (index, path) =>
    until(() => servers[index].get('shop', path).then(({ status, text }) => status === 200 && text));
  const push = (index, { folder }, name) =>
    users[index].git(['push', users[index].remote(name), 'HEAD'], { cwd: folder });
  const llmCallCommand = (more) =>
    `curl -sSfN $ANTHROPIC_BASE_URL/v1/messages -H content-type:application/json -d '${json({ ...BODIES.messages, ...more })}'`;
  const reservationCount = async () => (await database.sql('select from holds')).length;

  /** Triggers an LLM call in the guest through LXD, and waits for it. SSH would itself reconnect the tunnel under test. */
  async function callLlmFromGuest(index) {
    const calls = async () =>
      (await database.sql('select from ledger where call_id is not null and not estimated')).length;
    const before = await calls();
    await lxd.lxc('exec', '--project=berth', await instanceOf('dev'), '--', 'touch', '/run/call');
    await until(
      async () => (await calls()) > before,
      () => servers[index].running.stderr(),
    );
  }
  const instanceOf = async (name) =>
    `m-${(await database.sql('select id from machines where name = $1', [name]))[0].id}`;

  await t.test('move-machines must run first, and keeps files, host keys, snapshots and volumes', async (t) => {
    t.match(beforeMove, { status: 1, stderr: /3 disks .* must be moved.*\n.*berth move-machines/ });
    t.match(
      onOtherHost,
      { status: 1, stderr: /shop was not fully moved[\s\S]*3 disks could not/ },
      'on a host that lacks the disks',
    );
    t.match(withoutPeerAddress, { status: 2, stderr: 'needs BERTH_PEER_ADDRESS' });
    t.match(moved, { status: 0, stderr: 'Moved 3 disks.' });
    t.same([machineFolders(single), machineFolders(single, 'volumes')], [[], []]);
    t.match(await users[1].json('show dev'), { runtime: 'incus' });
    t.equal(await sh(1, DESCRIBE_FILES), filesBefore);
    t.equal(await until(() => sh(1, 'cat boots || true')), 'up', 'rc.local did not run during the move');
    t.equal(await must(users[1].ssh('run --snapshot early -- cat note')), 'kept\n');
    t.equal(await untilServed(1, '/count'), '2');
    t.match(await berth(['move-machines'], { ...settings[0], BERTH_DATA: scratch() }), {
      status: 1,
      stderr: 'Stop every server',
    });
  });

  await t.test('apps and machines created through one server are reachable through the other', async (t) => {
    await shop.commit({ version: 'two', 'berth.json': json({ volume: true, build: 'echo built >made' }) });
    const pushed = await push(1, shop, 'shop');
    t.match(pushed, {
      status: 0,
      stderr: /Building in an unprivileged container[\s\S]*Running in an unprivileged container/,
    });
    t.same(await Promise.all(['/', '/read?file=made', '/count'].map((path) => servers[0].text('shop', path))), [
      'two',
      'built\n',
      '3',
    ]);
    t.equal((await history(users[0], 'shop')).commits.length, 2);

    await must(users[0].ssh('image import bare', { input: await bareImage() }));
    await must(users[0].ssh('new first --image bare'));
    t.equal(await sh(1, 'echo first >/note; hostname', 'first'), 'first');
    t.match(
      await must(admins[1].ssh('admin nodes')),
      /7401 +main +up.*\n.*7402 +standby +up.*\none +\S+ +member +online +(lxd|incus) \d.*no KVM/,
    );
  });

  await t.test('an untrusted client or server certificate is refused, and a UTF-16 key file works', async (t) => {
    const stranger = await lxd.client({ trusted: false });
    t.match((await berth(['doctor'], { ...settings[0], ...stranger })).stdout, /problem.*does not trust this server/);
    const impostor = { ...settings[0], BERTH_INCUS_SERVER_CERT: stranger.BERTH_INCUS_CERT };
    t.match((await berth(['doctor'], impostor)).stdout, /problem.*cannot be reached.*CERT/);
    const pem = readFileSync(cluster.BERTH_INCUS_KEY, 'utf8').replaceAll('\n', '\r\n');
    const saved = writeFiles(scratch(), { key: utf16(pem) });
    const withKey = async (name) =>
      (await berth(['doctor'], { ...settings[0], BERTH_INCUS_KEY: join(saved, name) })).stdout;
    t.match(
      [await withKey('key'), await withKey('none')],
      noExtraItems([/ok .*cluster answers/, /problem.*BERTH_INCUS_KEY names cannot/]),
    );
  });

  await t.test('the standby takes over when the main server is killed during a deploy and LLM call', async (t) => {
    const waiting = 'while sleep 0.2; do [ -e /run/call ] && sh /run/caller && rm /run/call; done';
    await sh(0, `echo memory >/run/proof; setsid sh -c '${waiting}' >/dev/null 2>&1 &`);
    await inside(users[0], 'dev').sh('cat >/run/caller', { input: llmCallCommand() });
    const processId = await servers[1].text('shop', '/who');
    const stream = inside(users[1], 'dev').start(llmCallCommand({ stream: true, standIn: { ending: 'stall' } }));
    const slow = await users[1].repository('slow', builtBy('echo stuck here; sleep 600'));
    const pushing = slow.startPush();
    await until(() => /remote: +stuck here/.test(pushing.stderr()) && stream.stdout(), pushing.stderr);

    await servers[0].stop('SIGKILL');
    t.equal(await untilServed(1, '/who'), processId, 'the app was not restarted');
    t.equal(await roles(), 'standby,main');
    await callLlmFromGuest(1);
    t.equal(await sh(1, 'cat /run/proof'), 'memory');
    await servers[1].get('shop', '/crash');
    t.not(await untilServed(1, '/who'), processId, 'its processes are supervised');
    await inside(users[1], 'first').run('touch /run/before; kill -TERM 1');
    await until(async () => (await inside(users[1], 'first').run('test ! -e /run/before')).status === 0);

    await slow.commit({ 'berth.json': null, 'index.html': 'fast\n' });
    await must(push(1, slow, 'slow'));
    await servers[0].start();
    t.same([await roles(), await servers[0].text('slow')], ['standby,main', 'fast\n']);
    await until(async () => (await reservationCount()) === 0);
    const unbalanced =
      'select from balances b where balance <> (select sum(amount) from ledger where account_id = b.account_id)';
    t.same(await database.sql(unbalanced), [], 'the ledger balances');
  });

  await t.test('a main server cut off from Postgres loses its machines, and returns as a standby', async (t) => {
    const processId = await servers[0].text('shop', '/who');
    links[1].setCut(true);
    try {
      await until(async () => (await roles()) === 'main,standby');
      // The server that is cut off still has its connection to the guest, and with it the tunnel's port.
      await callLlmFromGuest(0);
    } finally {
      links[1].setCut(false);
    }
    await until(() => servers[1].running.stdout().split('Berth is ready').length === 3, servers[1].running.stderr);
    t.same(
      [await roles(), await untilServed(1, '/who'), await sh(1, 'cat /run/proof')],
      ['main,standby', processId, 'memory'],
    );
  });

  await t.test('a main server that stops hands over its machines, including app replicas', async (t) => {
    await users[1].site('many', webApp('one'));
    await must(users[1].ssh('scale many web=2'));
    async function replicaIds() {
      const answers = [];
      for (const _ of [1, 2, 3, 4]) answers.push(await servers[1].text('many', '/who'));
      return [...new Set(answers)].sort();
    }
    const [processId, replicas] = [await servers[0].text('shop', '/who'), await replicaIds()];
    t.equal(replicas.length, 2);
    t.equal((await servers[0].stop()).status, 0);
    t.match(
      await berth(['stop-machines'], settings[0]),
      { status: 0, stderr: 'Stopped 0' },
      'stop-machines, which the service runs next, stops nothing',
    );
    t.same([await untilServed(1, '/who'), await sh(1, 'cat /run/proof')], [processId, 'memory']);
    await until(async () => `${await replicaIds()}` === `${replicas}`);
    await must(users[1].ssh('rm many --yes'));
    t.same(servers[0].errors(), []);
  });

  await t.test('with a second member, the cluster places machines and evacuates them, and Berth follows', async (t) => {
    await lxd.join(t, world.pid, WORLD.allowed);
    const memberOf = async (name) => (await lxd.query(`/instances/${await instanceOf(name)}?project=berth`)).location;
    t.match(
      (await admins[1].json('admin nodes')).slice(1),
      noExtraItems([{ hostname: 'one' }, { hostname: 'two', state: 'online' }]),
    );
    await must(users[1].ssh('new second --image bare'));
    await sh(1, 'echo second >/note; echo memory >/run/proof', 'second');
    await must(users[1].ssh('cp second third'));
    t.same([await memberOf('second'), await sh(1, 'cat /note', 'third')], ['two', 'second']);
    await must(users[1].ssh('rm third --yes'));

    await lxd.lxc('cluster', 'evacuate', 'two', '--force');
    await until(async () => (await users[1].json('show second')).state === 'running');
    t.same([await memberOf('second'), await sh(1, 'cat /note; test ! -e /run/proof', 'second')], ['one', 'second']);
    t.match(await must(admins[1].ssh('admin nodes')), /two .* evacuated/);
    await lxd.lxc('cluster', 'remove', 'two');
  });

  await t.test("exports and backups include the cluster's disks, and a restore overwrites none", async (t) => {
    const lines = ['rm dev', 'rm second', 'rm slow', 'snapshot rm early'].map((line) => `${line} --yes\n`);
    await must(users[1].ssh('', { input: lines.join('') }));
    const { bytes } = await users[1].ssh('account export');
    const unpack =
      'tar -x --strip-components=1; tar -xOf machines/first.tar backup/container/rootfs/note; tar -xOf volumes/shop.tar backup/volume/data/count';
    t.equal(await must(run('sh', ['-ec', unpack], { input: bytes, cwd: scratch() })), 'first\n3');

    const file = newFile();
    await must(berth(['backup', file], settings[1]));
    t.same(servers[1].errors(), []);
    await servers[1].stop();

    const restoreSettings = {
      ...cluster,
      BERTH_DATA: join(scratch(), 'data'),
      BERTH_STORAGE: '',
      BERTH_DATABASE_URL: '',
    };
    const instanceCount = (await lxd.instances()).length;
    t.match(await berth(['restore', file], restoreSettings), {
      status: 1,
      stderr: 'already has disks of this backup',
    });
    t.equal((await lxd.instances()).length, instanceCount);

    for (const { name } of await lxd.instances()) await lxd.lxc('delete', '--force', '--project=berth', name);
    const [{ id }] = await database.sql("select id from apps where name = 'shop'");
    await lxd.lxc('storage', 'volume', 'delete', '--project=berth', 'pool', `data-${id}`);
    t.match(
      (await fsck(settings[1])).found,
      noExtraItems({
        status: 1,
        problems: [/disk on the cluster .* missing/, /volume on the cluster/],
      }),
    );
    await must(berth(['restore', file], restoreSettings));
    const restored = await startAppServer(t, restoreSettings);
    t.equal(await inside(await returning(owner, restored), 'first').sh('cat /note'), 'first');
    t.equal(await restored.text('shop', '/count'), '4');

    await t.test('disks move back to a host, even after a server crash and an interrupted move', async (t) => {
      await restored.stop('SIGKILL');
      const local = { BERTH_RUNTIME: 'sandbox' };
      // This stalls the sandbox that receives the volume. By then, the cluster's machine that sends it is running.
      const tools = writeFiles(scratch(), {
        mkfifo: '#!/bin/sh\n[ ! -e ../spare ] || { touch "$0.held"; exec sleep 600; }\nexec /usr/bin/mkfifo "$@"\n',
      });
      chmodSync(join(tools, 'mkfifo'), 0o755);
      const env = { ...restoreSettings, ...local, PATH: `${tools}:${BASE_ENV.PATH}` };
      const interrupted = start(process.execPath, [PROGRAM, 'move-machines'], { env });
      await until(() => existsSync(join(tools, 'mkfifo.held')), interrupted.stderr);
      interrupted.child.kill('SIGKILL');
      await interrupted.done;
      t.match(await berth(['move-machines'], { ...restoreSettings, ...local }), {
        status: 0,
        stderr: 'Moved 1 disk.',
      });
      t.same(await lxd.instances(), []);
      await restored.start(local);
      t.equal(await inside(await returning(owner, restored), 'first').sh('cat /note'), 'first');
      t.equal(await restored.text('shop', '/count'), '5');
    });
  });
}
