import { createHash, randomBytes } from 'node:crypto';
import { release } from 'node:os';
import { inside, machineFolders, machineProcesses, startMachineServer } from '../support/machines.js';
import { descendants, readIfThere } from '../support/processes.js';
import { must, until } from '../support/run.js';
import { berth } from '../support/server.js';
import { openTerminal } from '../support/terminal.js';
import { createUser } from '../support/user.js';

const sha256 = (bytes) => createHash('sha256').update(bytes).digest('hex');

const LOCAL_TRACES = { processes: machineProcesses, files: machineFolders };

/**
 * Declares the tests that every driver must pass. They follow two machines from creation to removal and must run in
 * order, so `t` is one test and not a whole file.
 *
 * `more` declares a driver's own subtests, which run while the machines `one` and `two` are up. `traces` lists the
 * processes and files of a server's machines.
 */
export async function driverContract(t, runtime, { settings, more, traces = LOCAL_TRACES }) {
  const server = await startMachineServer(t, { BERTH_RUNTIME: runtime, ...settings });
  const user = await createUser(server, 'alice');
  const [one, two] = [inside(user, 'one'), inside(user, 'two')];
  const stateOf = async (name) => (await user.json(`show ${name}`)).state;

  t.test('a new machine runs commands as root, with its name and variables', async (t) => {
    t.has(await user.json("new one --env 'GREETING=a b'"), {
      name: 'one',
      kind: 'machine',
      state: 'running',
      runtime,
      public: false,
    });
    const url = `https://one.localhost:${server.ports.https}`;
    t.equal(
      await one.sh('echo $(id -un) $(hostname) $PORT $BERTH_NAME $BERTH_URL "$GREETING"'),
      `root one 8080 one ${url} a b`,
    );
    t.equal(
      (await one.sh('uname -r')) === release(),
      ['sandbox', 'incus'].includes(runtime),
      'a microVM has a kernel of its own',
    );
  });

  t.test('stdin, stdout, stderr and the exit status pass through unchanged', async (t) => {
    const input = randomBytes(3e6);
    const { status, stdout, stderr } = await one.run('sha256sum; head -c 3000000 /dev/zero | tee /dev/stderr; exit 3', {
      input,
    });
    t.same([status, stdout.slice(0, 64), stdout.length, stderr.length], [3, sha256(input), 3e6 + 68, 3e6]);
    t.equal((await one.run('kill -TERM $$')).status, 143);
  });

  t.test('a terminal has a size that follows the window, and Ctrl-C reaches the program', async (t) => {
    const terminal = await openTerminal(t, ['ssh', ...user.sshArgs('-l', 'vm+one')], { columns: 90, rows: 30 });
    await terminal.sees(/root@one:~#$/);
    // The loop runs as one job. In the login shell's own loop, Ctrl-C is lost if it arrives just as a command exits.
    await terminal.enter("sh -c 'while sleep 0.2; do stty size; done'", /^30 90$/m);
    await terminal.resize(70);
    await terminal.sees(/^30 70$/m);
    await terminal.press('C-c');
    await terminal.sees(/root@one:~#$/);
    t.match(await terminal.enter('exit 7', /\[exit \d+\]/), '[exit 7]');
  });

  t.test("its URL reaches a server that listens only on the guest's loopback", async (t) => {
    await must(user.ssh('share public one'));
    t.match(await server.get('one'), {
      status: 502,
      text: /Nothing is listening on port 8080 of one[\s\S]*share port one/,
    });
    await one.sh('echo kept > /root/note');
    await one.serve('python3 -m http.server -b 127.0.0.1 8080');
    t.equal(await server.text('one', '/note'), 'kept\n');
  });

  t.test("a guest sees none of the host's files, and runs as an unprivileged host user", async (t) => {
    t.equal(await one.sh(`ls -d ${server.data} ${process.cwd()}/package.json /mnt/* 2>/dev/null | wc -l`), '0');
    const statuses = (await traces.processes(server))
      .flatMap(descendants)
      .map((pid) => readIfThere(`/proc/${pid}/status`));
    const guests = statuses.filter((status) => /^Name:\t(qemu-system|python3)/.test(status));
    t.ok(guests.length > 0);
    t.ok(guests.every((status) => Number(/^Uid:\t(\d+)/m.exec(status)[1]) >= 100_000));
  });

  t.test('a copy of a running machine has its files, and an identity of its own', async (t) => {
    await must(user.ssh('cp one two'));
    t.equal(await two.sh('cat note; echo $GREETING; echo two > note'), 'kept\na b');
    t.equal(await one.sh('cat note'), 'kept');
    const identity = 'hostname; cat /etc/machine-id /etc/ssh/ssh_host_ed25519_key.pub; od -An -tx8 -N16 /dev/urandom';
    const lines = `${await one.sh(identity)}\n${await two.sh(identity)}`.split('\n');
    t.equal(new Set(lines).size, 8, lines.join(' | '));
    t.equal((await server.get('two')).status, 404, 'the copy is private');
  });

  await more?.({ server, user, one });

  t.test('a stopped machine keeps its disk, and connecting to it starts it', async (t) => {
    const hostKey = await one.sh('rm /usr/bin/rsync; echo unsynced > late; cat /etc/ssh/ssh_host_ed25519_key.pub');
    t.match(await user.json('stop one'), { state: 'stopped' });
    t.match(await server.get('one'), { status: 503, text: /one is stopped[\s\S]*start one/ });
    const { stdout, stderr } = await one.run('cat late /etc/ssh/ssh_host_ed25519_key.pub; command -v rsync');
    t.same([stdout, stderr], [`unsynced\n${hostKey}\n`, 'Starting one...\n']);
    t.equal(await two.sh('command -v rsync'), '/usr/bin/rsync', 'the image itself is untouched');
  });

  t.test('a machine survives kill -9 of the server, and a shutdown that keeps machines', async (t) => {
    await one.sh('echo memory >/run/proof; setsid sleep 9999 >/dev/null 2>&1 & echo $! >/run/sleeper');
    for (const signal of ['SIGKILL', 'SIGTERM']) {
      t.not((await server.stop(signal)).status, 1);
      await server.start({ BERTH_KEEP_MACHINES: signal === 'SIGKILL' ? 'on' : 'off' });
      t.equal(await one.sh('kill -0 $(cat /run/sleeper) && cat /run/proof'), 'memory', signal);
    }
    t.match(await one.sh('curl -sS $OPENAI_BASE_URL/models'), '"data"', 'its tunnels are reconnected');
    await must(user.ssh('', { input: 'snapshot create one adopted\nsnapshot rm adopted --yes\n' }));
  });

  t.test(
    'stop-machines powers off what a dead server left, and the next server starts only what was running',
    async (t) => {
      await two.run('poweroff');
      await until(async () => (await stateOf('two')) === 'stopped');
      await one.sh(
        "printf '#!/bin/sh\\necho up >>/root/boots; echo rc.local ran\\n' > /etc/rc.local; chmod +x /etc/rc.local",
      );
      t.match(await berth(['stop-machines'], server.env), { status: 1, stderr: 'Stop the server first' });
      await server.stop('SIGKILL');
      t.match(await berth(['stop-machines'], server.env), { status: 0, stderr: 'Stopped 1 machine.' });
      t.same(await traces.processes(server), []);
      await server.start();
      await until(async () => (await stateOf('one')) === 'running');
      t.equal(await stateOf('two'), 'stopped');
      await until(async () => (await must(user.ssh('logs one'))).includes('console: rc.local ran'));
      t.equal(await one.sh('cat boots'), 'up');
    },
  );

  t.test('a machine recovers from a killed sshd and from a reboot', async (t) => {
    await one.run('kill -KILL -1');
    await until(async () => (await one.run('true')).status === 0);
    await one.run('reboot');
    t.ok(await until(async () => (await one.run('cat boots')).stdout === 'up\nup\n'));
  });

  t.test('removing machines leaves no process and no file', async (t) => {
    await must(user.ssh('', { input: 'rm one --yes\nrm two --yes\n' }));
    t.same([await traces.processes(server), await traces.files(server)], [[], []]);
    t.equal((await server.get('one', '/', { secure: false })).status, 404);
    t.same(server.errors(), []);
    t.notMatch(server.running.stderr(), 'PRIVATE KEY');
  });
}
