import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { driverContract } from '../../machines/contract.js';
import { inside } from '../../support/machines.js';
import { must, until } from '../../support/run.js';
import { berth } from '../../support/server.js';
import { HOST, INSTALL, sh, WORLD } from '../../support/world.js';

/** The first part of the sequence in incus.test.js: the driver contract, with the steps that are specific to Incus. */
export async function oneServerSteps(t, { lxd, world }) {
  const running = async () => (await lxd.instances()).filter(({ status }) => status === 'Running');
  const pidOf = async ({ name }) => (await lxd.query(`/instances/${name}/state?project=berth`)).pid;

  await driverContract(t, 'incus', {
    settings: {
      BERTH_INCUS_URL: lxd.socket,
      BERTH_OUTBOUND: 'internet',
      BERTH_OUTBOUND_ALLOW: '10.99.0.0/24,10.128.0.0/9',
    },
    traces: {
      processes: async () => Promise.all((await running()).map(pidOf)),
      files: async (server) => [
        ...(await lxd.instances()),
        ...readdirSync(join(server.data, 'storage/incus/machines')),
      ],
    },
    more({ server, user, one }) {
      const two = inside(user, 'two');

      t.test('show and the doctor say that machines are containers, since there is no KVM', async (t) => {
        t.match((await user.json('show one')).isolation, 'an unprivileged container');
        const { status, stdout } = await berth(['doctor'], server.env);
        t.match(stdout, /containers.*\n.*these need KVM: one\.\n.*btrfs pool/);
        t.equal(status, 0, stdout);
      });

      t.test(
        'a machine reaches the internet and allowed ranges, and no host, private range or neighbour',
        async (t) => {
          await two.sh('echo other > ping');
          await two.serve('python3 -m http.server 8080');
          const neighbour = await two.sh("ip -4 -o address show eth0 | grep -oP 'inet \\K[^/]+'");
          const gateway = await one.sh("ip route show default | cut -d ' ' -f 3");
          const reach = async (host) => (await one.run(`curl -sS -m 20 http://${host}/ping`)).stdout;
          for (const host of [WORLD.allowed, WORLD.internet, 'name.test']) t.equal(await reach(host), 'world', host);
          const closed = [WORLD.private, `${HOST}:9000`, `${HOST}:8443`, `${gateway}:9000`, `${neighbour}:8080`];
          t.same(await Promise.all(closed.map(reach)), ['', '', '', '', '']);
          // A guest can change its own routes and addresses, so the policy must not rely on them.
          await one.sh(`ip route add ${neighbour} via ${gateway}`);
          t.equal(await reach(`${neighbour}:8080`), '');
          const other = gateway.replace(/\d+\.1$/, '15.9');
          const spoofed = await one.run(
            `ip address add ${other}/20 dev eth0; curl -m 2 --interface ${other} http://${WORLD.internet}/ping`,
          );
          t.match(spoofed, { status: 28, stdout: /^$/ });
          t.same([world.hostVisits, await sh(`curl -sS http://${gateway}:9000`)], [0, 'host 1']);
          t.equal(await two.sh(`curl -sS http://${neighbour}:8080/ping`), 'other');
          t.equal(await one.sh(INSTALL), 'installed', 'apt works');
        },
      );

      t.test('memory, CPUs, processes and the disk are capped, and the disk can grow', async (t) => {
        await must(user.ssh('new small --memory 256M --cpus 1 --disk 128M'));
        const small = inside(user, 'small');
        const [{ id }] = await server.sql("select id from machines where name = 'small'");
        const group = `lxc.payload.berth_m-${id}`;
        t.match(await sh(`cd /sys/fs/cgroup; cat ${group}/cpu.max || cat cpu/${group}/cpu.cfs_quota_us`), /^100000\b/);
        t.equal((await small.run(`python3 -c 'b"x" * 400_000_000'`)).status, 137);
        const threads = `import threading, time; threading.stack_size(32768)\nfor _ in range(1100): threading.Thread(target=time.sleep, args=[60], daemon=True).start()`;
        t.match((await small.run(`python3 -c '${threads}'`)).stderr, "can't start new thread");
        t.match((await small.run('fallocate -l 600M big')).stderr, 'quota exceeded');
        await must(user.ssh('resize small --disk 1G'));
        await small.sh('fallocate -l 600M big');
        t.match(
          (await small.run('touch /.berth/x /.berth/scripts/x; ls /dev/lxd')).stderr,
          /Read-only.*\n.*Read-only.*\n.*No such/,
        );
        await must(user.ssh('rm small --yes'));
      });

      t.test('a guest that resets itself is reconnected, or stopped if it had reported powering off', async (t) => {
        const reset = (first) => two.run(`${first}; sleep 0.5; /.berth/bin/busybox reboot -f`);
        await reset('touch /run/before');
        await until(async () => (await two.run('test ! -e /run/before')).status === 0);
        const [{ id }] = await server.sql("select id from machines where name = 'two'");
        const readInstance = () => lxd.query(`/instances/m-${id}?project=berth`);
        const before = await readInstance();
        await reset('echo berth: powering off >/run/berth/out');
        await until(() =>
          readInstance().then((now) => now.last_used_at !== before.last_used_at && now.status === 'Stopped'),
        );
        t.match(await user.json('show two'), { state: 'stopped' });
        t.equal(await two.sh('cat note'), 'two');
      });

      t.test('a machine keeps running while LXD restarts, and its tunnels reconnect automatically', async (t) => {
        await one.sh(`setsid sh -c 'while curl -sS $OPENAI_BASE_URL/models; do sleep 0.1; done
          until curl -sS $OPENAI_BASE_URL/models; do sleep 0.1; done' >/dev/null 2>&1 &
          echo memory >/run/through`);
        await lxd.kill();
        t.match(await user.ssh('new three'), { status: 1, stderr: 'cannot be reached' });
        await lxd.start();
        await until(async () => !(await sh('ps -eo args')).includes('while curl'));
        t.equal(await one.sh('cat /run/through'), 'memory');
      });
    },
  });
}
