import t from 'tap';
import { canApplyCgroupLimits } from '#src/machines/host/cgroup.js';
import { inside } from '../support/machines.js';
import { must } from '../support/run.js';
import { berth } from '../support/server.js';
import { driverContract } from './contract.js';

t.test('the sandbox driver meets the driver contract', async (t) => {
  await driverContract(t, 'sandbox', {
    more({ user, one }) {
      t.test('a guest cannot use risky kernel features, or change its mounts or network', async (t) => {
        t.match(await one.sh('grep Seccomp: /proc/self/status'), /2$/);
        const python = (code) => `python3 -c 'import ctypes, socket, sys; ${code}'`;
        const attempts = {
          'unshare --user true': /not permitted/,
          'mount -t tmpfs none /mnt': /denied|not permitted/,
          'ip link set lo down': /not permitted/,
          'touch /.berth/scripts/x': /Read-only/,
          dmesg: /not permitted/,
          [python('socket.socket(socket.AF_ALG, socket.SOCK_SEQPACKET)')]: /not supported/,
          [python(
            'c = ctypes.CDLL(None, use_errno=True); c.syscall(425, 1, 0); sys.exit(f"errno {ctypes.get_errno()}")',
          )]: /errno 38/,
        };
        for (const [command, refusal] of Object.entries(attempts))
          t.match((await one.run(command)).stderr, refusal, command);
      });

      t.test('the image has its tools, and they work', async (t) => {
        const script = `git --version; curl -V | head -1; rsync -V | head -1; tmux -V; node -p 'process.release.lts ? "lts" : "no"'; npm -v
        python3 -m venv /tmp/v; /tmp/v/bin/pip -V; useradd -m guest; su guest -c 'id -un'`;
        t.match(await one.sh(script), /^git .*\ncurl .*\nrsync .*\ntmux .*\nlts\n\d+\..*\npip .*\nguest$/);
      });

      t.test('memory is capped where the host allows, and the doctor says whether it does', async (t) => {
        const { stdout } = await berth(['doctor', '--runtime', 'sandbox']);
        await must(user.ssh('resize two --memory 256M'));
        const { status } = await inside(user, 'two').run(`python3 -c 'b"x" * 400_000_000'`);
        t.same([status, /are capped/.test(stdout)], (await canApplyCgroupLimits()) ? [137, true] : [0, false]);
      });
    },
  });
});
