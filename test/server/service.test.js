import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { editEnvFile, parseEnvFile } from '#src/cli/service/env-file.js';
import { findIdRange } from '#src/machines/host/id-range.js';
import { createImageStore } from '#src/machines/images/image-store.js';
import { bootContainer } from '../support/container.js';
import { CACHE } from '../support/machines.js';
import { ROOT, until } from '../support/run.js';

const SETTINGS = '/etc/berth/berth.env';
const SETUP = 'berth setup --no-packages --domain berth.test';
const SSH = 'ssh -p 2222';
const SECRET = 'sk-$HOME#1';

/** Lines that a shell, a .env file and systemd would each read in their own way. */
const OPERATOR_LINES = String.raw`
# Added by the operator
BERTH_OPENAI_KEY=${SECRET}
; X_OFF=1
  X_SPACED = two words # and more  
X_SINGLE='a\b "c"
BERTH_DOMAIN=inside.test'
X_DOUBLE="a\"b\\c\$d\n"
X_JOINED="a" 'b'c"d"
X_LONG=one\
two\ three
X_TWICE=1
X_TWICE=2
`;
const AWKWARD = 'a "b" \'c\' \\ $d `e` %f #g ü ';

t.test('the settings file is edited in place', async (t) => {
  const edited = editEnvFile(OPERATOR_LINES, 'file', { X_TWICE: '3', X_JOINED: 'abc"d"', BERTH_DOMAIN: 'berth.test' });
  t.equal(edited, `${OPERATOR_LINES.replace('TWICE=2', 'TWICE=3')}BERTH_DOMAIN=berth.test\n`);
  t.equal(editEnvFile('A=1', 'file', { B: '2' }), 'A=1\nB=2\n');
  for (const line of ['export KEY=hush', 'hush', 'KEY="hush'])
    t.throws(() => parseEnvFile(`A=1\n${line}\n`, 'file'), { message: /^Line 2 of file is not NAME=VALUE\.$/ });
});

// The subtests are one sequence: each starts from the state that the one before left in the container.
t.test('the service under systemd, from setup to a failed start', async (t) => {
  if (process.getuid() !== 0) throw new Error('This needs root, to boot a container.');
  const images = join(CACHE, 'images');
  const base = await createImageStore({ data: CACHE, storage: CACHE, cache: CACHE }).builtBase();
  if (!base) throw new Error('This needs the base image. Run: berth setup');
  const host = await bootContainer(t, {
    '/opt/berth': ROOT,
    '/root/berth': ROOT,
    '/usr/local/bin/node': process.execPath,
    '/root/node': process.execPath,
    '/root/images': images,
  });
  const mainPid = () => host.sh('systemctl show --value -p MainPID berth');
  const healthy = () => until(async () => (await host.run('sleep 0.2; curl -f http://[::1]/healthz')).status === 0);
  const fetchSite = () => host.sh('curl -sS --cacert /var/lib/berth/data/ca.pem https://hello.berth.test');

  // The first free range is then the one that the shared image is unpacked for, which saves unpacking it again.
  const range = (await findIdRange()).uid;
  await host.sh(`
    ln -sf /opt/berth/dist/cli/main.js /usr/local/bin/berth
    userdel berth || true
    groupadd --force kvm
    echo others:100000:${range - 100_000} | tee /etc/subuid >/etc/subgid
    echo 127.0.0.1 berth.test hello.berth.test >/etc/hosts
    ip link add eth0 type veth peer name eth1
    for address in 10.1.0.7/24 203.0.113.7/24 '2001:db8::7/64 nodad'; do ip address add $address dev eth0; done
    ip link set eth0 up; ip link set eth1 up
    ssh-keygen -q -N '' -t ed25519 -f key
    mkdir -p .ssh; printf 'IdentityFile /root/key\\nStrictHostKeyChecking accept-new\\n' >.ssh/config`);

  await t.test('setup explains each refusal, and changes nothing', async (t) => {
    await host.sh('systemd-run --socket-property=ListenStream=8081 true');
    const refusals = [
      [`setpriv --reuid=65534 env --chdir=/ ${SETUP}`, /needs root.\nRun this again with sudo/],
      [`unshare --mount sh -c 'mount -t tmpfs run /run; ${SETUP}'`, /does not run systemd.*\n.*berth serve/],
      [`./node /usr/local/bin/${SETUP}`, /could not run this Node, \/root\/node.\nInstall Node for all users/],
      [SETUP.replace('berth', 'berth/dist/cli/main.js'), /this copy of Berth, in \/root\/berth.*\n.*npm install -g/],
      [`${SETUP} --no-image --http-port 8081`, /Port 8081 is in use by systemd.\n.*--http-port/],
      [
        `${SETUP} --no-image --acme-url https://ca.berth.test --acme-dns-port 8081`,
        /Port 8081 is in use.*\nGive --acme-dns-host/,
      ],
      [`${SETUP} --admin-keys key.pub`, /could not read \/root\/key.pub, which BERTH_ADMIN_KEYS names.\nCopy it/],
      [`${SETUP} --data /etc`, /\/etc exists, and does not belong to the user 'berth'.\nName a new folder/],
      [`${SETUP} --signup anyone`, /BERTH_SIGNUP cannot be 'anyone'/],
    ];
    for (const [command, stderr] of refusals) {
      const refused = await host.run(command);
      t.match(refused, { status: /^[12]$/, stdout: /^$/, stderr });
    }
    await host.sh('BERTH_DOMAIN=berth.test berth setup --no-packages --no-image');
    await host.sh(`${SETUP} --no-service --no-image`);
    const listInstalled = 'getent passwd berth; ls -d /etc/berth /var/lib/berth /etc/systemd/system/berth*';
    t.equal(
      (await host.run(`set +e; ${listInstalled}`)).stdout,
      '',
      'nothing is installed, even with BERTH_DOMAIN set or with --no-service',
    );
  });

  let code;
  await t.test('setup leads to a first push, served on port 443', async (t) => {
    const storage = `--storage '/srv/100% of $it'`;
    const shown = await host.sh(`umask 077; ${SETUP} --no-image --outbound none --runtime sandbox ${storage}`);
    t.match(shown, /\*\.berth\.test +A +203\.0\.113\.7\n.*\n +\*\.berth\.test +AAAA +2001:db8::7\n/);
    t.match(shown, 'ports 80, 443 and 2222');
    t.equal(await host.sh(`stat -c '%U:%G %a' ${SETTINGS}; systemctl is-enabled berth`), 'root:berth 640\nenabled');
    t.equal(await host.sh('id -Gn berth; tail -n 1 /etc/subgid'), `berth kvm\nberth:${range}:65536`);

    const [joinLine] = /ssh -p 2222 join@.*/.exec(shown);
    code = joinLine.split(' ').at(-1);
    t.match(await host.sh(`${joinLine} operator`), 'You are an administrator');
    t.match(await host.sh('ssh-keygen -lf .ssh/known_hosts'), /Host key +(\S+)/.exec(shown)[1]);
    await host.sh(`git init -q hello; cd hello; echo Hello >index.html; git add .
      git -c user.name=A -c user.email=a@berth.test commit -qm Hello; ${/git push .*/.exec(shown)[0]}`);
    t.equal(await fetchSite(), 'Hello');
    t.match(await host.sh('curl -sI http://hello.berth.test'), 'location: https://hello.berth.test/');
  });

  await t.test('root can back up to a folder that only root can write, and run fsck', async (t) => {
    await host.sh('berth backup backup.tar');
    t.match(await host.sh("stat -c '%U %a' backup.tar; tar -tf backup.tar"), /^root 600\n.*\npacks\/.*\nsha256$/s);
    t.match(await host.sh('berth fsck'), /releases 1,.*\nNothing is wrong./);
  });

  await t.test('running setup again restarts the server, and changes only what the flags name', async (t) => {
    const pointers = readdirSync(images).filter(
      (name) => name.startsWith('base-') && readFileSync(join(images, name), 'utf8') === base,
    );
    await host.sh(`cd /var/lib/berth
      install -d -o berth cache cache/images data/images
      for name in ${pointers.join(' ')}; do install -o berth /root/images/$name cache/images; done
      for to in cache/images data/images; do touch $to/${base}.tar; mount --bind /root/images/${base}.tar $to/${base}.tar; done
      mount --bind --mkdir /root/images/${base}.tree-${range} cache/images/${base}.tree-${range}`);
    await host.sh(`cat >>${SETTINGS}`, editEnvFile(OPERATOR_LINES, 'file', { X_AWKWARD: AWKWARD }));
    const [before, pid] = [await host.sh(`cat ${SETTINGS}`), await mainPid()];

    const again = await host.run(`BERTH_LOG_LEVEL=debug ${SETUP} --signup open`);
    t.match(again, { status: 0, stderr: /ignores: BERTH_LOG_LEVEL\n.*The base image \w+ is ready/s });
    t.notMatch(again.stdout, 'join@');
    const after = await host.sh(`cat ${SETTINGS}`);
    t.equal(after, `${before}\nBERTH_SIGNUP=open`);
    t.not(await mainPid(), pid);

    const pairs = (await host.sh(`cat /proc/${await mainPid()}/environ`)).split('\0');
    const given = Object.fromEntries(pairs.map((pair) => pair.split(/=(.*)/s, 2)));
    t.hasStrict(given, { ...parseEnvFile(after, 'file'), X_AWKWARD: AWKWARD }, 'systemd reads the file as Berth does');
  });

  await t.test('a machine runs, and only the server can bind low ports', async (t) => {
    await host.sh(`${SSH} berth.test new dev; ${SSH} vm+dev@berth.test 'echo kept >/root/note'`);
    const server = await mainPid();
    const listed = await host.sh(`cd /sys/fs/cgroup/system.slice/berth.service; for pid in $(cat */cgroup.procs); do
      [ "$(readlink /proc/$pid/ns/user)" != "$(readlink /proc/1/ns/user)" ] ||
        echo $(ps -o pid=,user=,comm= $pid) $(grep CapPrm /proc/$pid/status); done`);
    t.match(listed, /berth postgres CapPrm: 0+$/m);
    const capable = listed.split('\n').filter((line) => /CapPrm: 0*[^0]/.test(line));
    t.same(capable, [`${server} berth node CapPrm: 0000000000000400`]);
    t.equal(await host.sh(`cat /proc/${server}/cgroup | grep ^0::`), '0::/system.slice/berth.service/server');
  });

  await t.test('a machine survives a crash and a restart, and a stop powers it off cleanly', async (t) => {
    const lingering = `trap 'sleep 1; echo tidy >>/root/note; exit' TERM; echo >/run/armed; while :; do sleep 0.1; done`;
    await host.sh(
      `${SSH} vm+dev@berth.test 'cat >/root/linger; setsid sh /root/linger >/dev/null 2>&1 &
      until [ -e /run/armed ]; do sleep 0.05; done'`,
      lingering,
    );
    for (const disruption of [`kill -KILL ${await mainPid()}`, 'systemctl restart berth']) {
      await host.sh(disruption);
      await healthy();
      t.equal(await host.sh(`${SSH} vm+dev@berth.test cat /root/note /run/armed`), 'kept', disruption);
    }
    await host.sh('systemctl stop berth');
    await until(async () => (await host.run('pgrep -f /var/lib/berth/data/[m]achines')).status === 1);
    await host.sh('systemctl start berth');
    await healthy();
    t.equal(await host.sh(`${SSH} vm+dev@berth.test cat /root/note`), 'kept\ntidy');
    t.equal(await fetchSite(), 'Hello');
  });

  await t.test("root's commands act on the service, unless they name another data folder", async (t) => {
    t.match(await host.sh('berth doctor'), /as BERTH_OUTBOUND asks.\nok +The base image is built/);
    t.match(await host.sh('berth setup --no-packages 2>&1'), `The base image ${base.slice(0, 12)} is ready`);
    t.match(await host.run('berth recover --data /root/other'), { status: 1, stderr: 'database in /root/other' });
    t.match(await host.run('berth serve --data /var/lib/berth/data'), { status: 2, stderr: 'systemctl start berth' });

    await host.sh('systemctl stop berth berth-machines');
    t.equal(await host.sh('systemctl show --value -p Result berth'), 'success');
    t.match(await host.sh('cd /var/lib/berth; berth recover --data data operator'), 'ssh -p 2222 join@berth.test ');
    const ownedByRoot = await host.sh(`find /var/lib/berth /srv/* -name '${base}.t*' -prune -o -user root -print`);
    t.equal(ownedByRoot, '');
  });

  await t.test('a server that cannot start is reported, and the journal holds no secret', async (t) => {
    const wrong = 'c0de'.repeat(16);
    const failed = await host.run(`echo BERTH_SECRET=${wrong} >>${SETTINGS}; ${SETUP} --no-image`);
    t.match(failed, { status: 1, stderr: /stopped as it started:\n.*a different BERTH_SECRET.*journalctl/s });
    const journal = await host.sh('journalctl --output=cat');
    t.match(journal, '"msg":"stopping"');
    for (const secret of [code, 'join@', SECRET, wrong]) t.notOk(journal.includes(secret));
  });
});
