import t from 'tap';
import { inside, machineFolders, machineProcesses, startMachineServer } from '../support/machines.js';
import { readIfThere } from '../support/processes.js';
import { must, until } from '../support/run.js';
import { createUser } from '../support/user.js';
import { driverContract } from './contract.js';

t.test('the qemu driver meets the driver contract', async (t) => {
  await driverContract(t, 'qemu', {
    more({ user }) {
      t.test('resize changes the CPUs and memory of a guest, and only grows its disk', async (t) => {
        await must(user.ssh('resize two --cpus 2 --memory 512M --disk 12G'));
        const seen = await inside(user, 'two').sh(
          "nproc; free -m | awk '/Mem/ { print $2 }'; df -BG --output=size / | tail -1; cat note",
        );
        t.match(seen, /^2\n4\d\d\n +12G\ntwo$/);
        t.match(await user.ssh('resize two --disk 11G'), { status: 1, stderr: /can only grow/ });
      });
    },
  });
});

t.test(
  'machines restored from one snapshot have their own randomness and keys, the right time, and a clean disk',
  async (t) => {
    const server = await startMachineServer(t, { BERTH_SPARE_MACHINES: '1' });
    const user = await createUser(server, 'alice');
    const identities = [];
    for (const name of ['first', 'second']) {
      const spare = await until(() => machineProcesses(server).length > 0 && machineFolders(server).at(0));
      await must(user.ssh(`new ${name}`));
      const guest = inside(user, name);
      t.equal(await guest.sh('cat /etc/machine-id'), spare.replaceAll('-', ''), 'it came from the warm pool');
      t.ok(
        machineProcesses(server).some((pid) => readIfThere(`/proc/${pid}/cmdline`).includes('-incoming')),
        'it was restored from the snapshot',
      );

      const before = Math.floor(Date.now() / 1000);
      const [time, ...rest] = (
        await guest.sh(
          'date +%s; hostname; cat /proc/sys/kernel/random/boot_id /etc/ssh/*.pub; od -An -tx8 -N16 /dev/urandom',
        )
      ).split('\n');
      t.ok(time >= before - 5 && time <= Date.now() / 1000 + 5, `the clock says ${time}`);
      t.equal(rest[0], name);
      t.equal(await guest.sh('ls; touch used'), 'AGENTS.md');
      identities.push(...rest);
      await must(user.ssh(`rm ${name} --yes`));
    }
    t.equal(new Set(identities).size, 8);

    await until(() => machineProcesses(server).length > 0);
    await server.stop('SIGKILL');
    await until(() => machineProcesses(server).length === 0, 'the spare to power off');
    await server.start({ BERTH_SPARE_MACHINES: '0' });
    t.ok(
      await until(() => machineFolders(server).length === 0),
      'the next server removes the spare that a killed server left',
    );
  },
);
