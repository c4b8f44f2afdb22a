import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import ssh2 from 'ssh2';
import t from 'tap';
import { inside, startMachineServer } from '../support/machines.js';
import { must, run, scratch, until, writeFiles } from '../support/run.js';
import { openTerminal } from '../support/terminal.js';
import { createUser } from '../support/user.js';

const server = await startMachineServer(t, { BERTH_RUNTIME: 'sandbox' });
const [alice, bob] = [await createUser(server, 'alice'), await createUser(server, 'bob')];
await must(alice.ssh('new dev'));
const dev = inside(alice, 'dev');
const port = `${server.ports.ssh}`;

t.afterEach(() => assert.deepEqual(server.errors(), []));

t.test("a machine's name as the SSH user connects to your own machine, and never to someone else's", async (t) => {
  t.equal(await must(alice.ssh('hostname', { options: ['-l', 'dev'] })), 'dev\n');
  t.match(await bob.ssh('whoami --json', { options: ['-l', 'dev'] }), { stdout: bob.key.fingerprint });
  const [existing, absent] = [await inside(bob, 'dev').run('true'), await inside(bob, 'none').run('true')];
  t.same([existing.status, existing.stderr], [1, absent.stderr.replace('none', 'dev')]);
  for (const line of [
    'ssh dev true',
    'stop dev',
    'cp dev x',
    'share public dev',
    'snapshot create dev',
    'logs dev',
    'rm dev -y',
  ]) {
    t.match(await bob.ssh(line), { status: 1, stderr: "You have nothing named 'dev'" }, line);
  }
});

t.test("the ssh command passes the rest of its line to the machine's shell", async (t) => {
  const lines = {
    'echo a; echo $BERTH_NAME': 'a\ndev\n',
    "'echo  b | cat'": 'b\n',
    "printf '[%s]' 'c  d' --json -h": '[c  d][--json][-h]',
    '-- cat': 'in',
  };
  for (const [line, output] of Object.entries(lines))
    t.equal(await must(alice.ssh(`ssh dev ${line}`, { input: 'in' })), output, line);
  const { status, stdout } = await alice.ssh('ssh --json dev cat; echo err >&2; exit 4', { input: 'in' });
  t.same([status, JSON.parse(stdout)], [4, { status: 4, stdout: 'in', stderr: 'err\n' }]);
  t.match(
    await must(alice.ssh('', { input: 'ssh dev cat\nssh dev echo next\n' })),
    /^next\n$/,
    "a command does not consume the script's later lines as input",
  );
});

t.test('output and exit status reach a slow reader of 10 MB, and each of 200 short commands', async (t) => {
  const client = dev.start('head -c 10000000 /dev/zero; echo done >&2; exit 3');
  client.child.stdout.on('data', () => {
    client.child.stdout.pause();
    setTimeout(() => client.child.stdout.resume(), 2);
  });
  const { status, bytes, stderr } = await client.done;
  t.same([status, bytes.length, stderr], [3, 1e7, 'done\n']);

  const shared = { options: ['-S', join(alice.home, 'control')] };
  const master = dev.start('', { options: [...shared.options, '-M', '-N'] });
  t.teardown(() => master.child.kill());
  await until(async () => (await dev.run('', { options: [...shared.options, '-O', 'check'] })).status === 0);
  const seen = new Set();
  for (let round = 0; round < 200; round++)
    seen.add(await dev.run('echo x; exit 3', shared).then((result) => `${result.status} ${result.stdout}`));
  t.same([...seen], ['3 x\n']);
});

t.test('signals reach the command', async (t) => {
  const client = new ssh2.Client().connect({
    host: '127.0.0.1',
    port,
    username: 'vm+dev',
    privateKey: readFileSync(alice.key.file),
  });
  await once(client, 'ready');
  const channel = await new Promise((resolve) =>
    client.exec("trap 'exit 9' TERM; echo ready; sleep 20 & wait", (_, opened) => resolve(opened)),
  );
  await once(channel, 'data');
  channel.signal('TERM');
  t.equal((await once(channel, 'exit'))[0], 9);
  client.end();
});

t.test('scp, sftp, pscp and rsync copy both ways and exit 0', async (t) => {
  const content = randomBytes(3e6);
  const cwd = writeFiles(scratch(), { file: content, 'tree/a': 'a', 'tree/b': 'b' });
  const copy = (tool, ...args) => must(run(tool, ['-F', alice.config, '-P', port, ...args], { cwd }));
  for (const options of [[], ['-O']]) {
    await copy('scp', ...options, 'file', `vm+dev@localhost:up${options}`);
    await copy('scp', ...options, `vm+dev@localhost:up${options}`, 'down');
    t.ok(readFileSync(join(cwd, 'down')).equals(content), `scp ${options}`);
  }
  writeFiles(cwd, { batch: 'put file by-sftp\nrm up\nquit\n' });
  await copy('sftp', '-b', 'batch', 'dev@localhost');
  await must(run('puttygen', [alice.key.file, '-o', 'key.ppk'], { cwd }));
  const hostKey = /Host key\s+(\S+)/.exec(server.running.stdout())[1];
  await must(
    run('pscp', ['-batch', '-hostkey', hostKey, '-i', 'key.ppk', '-P', port, 'file', 'vm+dev@127.0.0.1:by-pscp'], {
      cwd,
      env: alice.env,
    }),
  );
  t.equal(await dev.sh('cmp by-sftp by-pscp && ls'), 'AGENTS.md\nby-pscp\nby-sftp\nup-O');

  const rsync = (...args) =>
    must(run('rsync', ['-rt', '--delete', '-e', `ssh -F ${alice.config} -p ${port}`, ...args], { cwd }));
  await rsync('tree/', 'vm+dev@localhost:tree');
  writeFiles(cwd, { 'tree/a': null });
  await rsync('tree/', 'vm+dev@localhost:tree');
  await rsync('vm+dev@localhost:tree/', 'back');
  t.same(readdirSync(join(cwd, 'back')), ['b']);
});

t.test("-L reaches the machine's own ports, and nothing else", async (t) => {
  await dev.sh('mkdir /tmp/served; head -c 3000000 /dev/urandom >/tmp/served/large');
  await dev.serve('python3 -m http.server -b 127.0.0.1 -d /tmp/served 9000', 9000);
  const local = join(scratch(), 'socket');
  const tunnel = dev.start('', { options: ['-N', '-L', `${local}:localhost:9000`] });
  t.teardown(() => tunnel.child.kill());
  const fetched = await until(async () =>
    run('curl', ['-s', '--unix-socket', local, 'http://x/large']).then((result) => result.status === 0 && result),
  );
  t.equal(fetched.bytes.length, 3e6);
  for (const to of [`localhost:${server.ports.http}`, '127.0.0.2:9000'])
    t.equal((await dev.run('', { options: ['-W', to] })).status, 255, to);
  t.equal((await inside(bob, 'dev').run('', { options: ['-W', 'localhost:9000'] })).status, 255);
});

t.test("ssh at the prompt opens a machine's shell, and exit returns to the prompt", async (t) => {
  const terminal = await openTerminal(t, ['ssh', ...alice.sshArgs()]);
  await terminal.sees(/berth>$/);
  await terminal.enter('ssh de\t', /root@dev:~#$/);
  await terminal.enter('echo asleep; sleep 100', /^asleep$/m);
  await terminal.press('C-c');
  await terminal.sees(/\^C\s+root@dev:~#$/);
  await terminal.enter('exit', /logout\s+berth>$/);
  t.match(await terminal.enter('ls', /URL[\s\S]*berth>$/), /dev +machine +running/);
});

t.test('a --session outlives its connection', async (t) => {
  const first = await openTerminal(t, ['ssh', ...alice.sshArgs('-t'), 'ssh dev --session']);
  await first.sees(/root@dev:~#/);
  await first.enter('KEPT=here; echo set-$KEPT', /set-here/);
  await first.enter('', /#/);
  await first.type('~.');
  await first.sees(/\[exit 255\]/);
  const second = await openTerminal(t, ['ssh', ...alice.sshArgs('-t', '-l', 'vm+dev'), '--', '--session']);
  await second.sees(/set-here/);
  t.match(await second.enter('echo still-$KEPT', /^still-/m), 'still-here');
  t.match(await alice.ssh('ssh dev --session'), { status: 2, stderr: /flag -t/ });
});

t.test('the output of ssh-config connects directly to a machine', async (t) => {
  const config = join(scratch(), 'config');
  writeFileSync(config, `${await must(alice.ssh('ssh-config'))}Host *\n${readFileSync(alice.config)}`);
  t.equal(await must(run('ssh', ['-F', config, 'dev.localhost', 'hostname'])), 'dev\n');
});

t.test('a machine created with --repo can clone and push only that site, and holds no key', async (t) => {
  await alice.site('blog', { 'index.html': 'before' });
  await alice.site('diary', { 'index.html': 'secret' });
  await must(alice.ssh('new editor --repo blog'));
  const editor = inside(alice, 'editor');
  const commit = 'git commit -qam Change && git push';
  t.match(await editor.run(`cd blog && echo after > index.html && ${commit}`), { status: 0, stderr: /Live at/ });
  t.equal(await server.text('blog'), 'after\n');
  t.equal((await editor.run(`cd blog && rm index.html && ${commit}`)).status, 1, 'a failed deploy fails the push');
  t.equal(await editor.sh('ls ~/.ssh'), 'config');
  for (const attempt of ['git clone ssh://berth/diary', 'git -C blog push ssh://berth/other', 'ssh berth key add']) {
    t.match((await editor.run(attempt)).stderr, 'can only clone and push blog', attempt);
  }
  t.match((await dev.run('ssh -p 22023 127.0.0.1 true')).stderr, 'refused', 'other machines have no git tunnel');
  await must(alice.ssh('restart editor'));
  t.match(await editor.sh('git -C blog ls-remote'), 'refs/heads/main');
  t.match(await bob.ssh('new --repo blog'), { status: 1, stderr: /nothing named 'blog'/ });
});
