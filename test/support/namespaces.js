import { spawnSync } from 'node:child_process';

/** /sys shows the network of whoever mounted it. The shell stays, to be the parent of orphans. */
const PREPARE = `mount -t tmpfs run /run; mkdir /run/cgroups; mount --rbind /sys/fs/cgroup /run/cgroups; mount -t sysfs sys /sys
  mount --move /run/cgroups /sys/fs/cgroup; ip link set lo up; "$@"; exit`;

/**
 * Runs the test file again in network, mount and process namespaces of its own, and exits as that does. So it has no way
 * out, and nothing that it starts outlives it. Import this before tap, which would otherwise report from both.
 */
if (!process.env.TEST_IN_NAMESPACES) {
  if (process.getuid() !== 0) throw new Error('This test starts LXD, which needs root.');
  const namespaces = ['--net', '--mount', '--pid', '--mount-proc', '--kill-child'];
  const command = [
    '--pdeathsig=KILL',
    'unshare',
    ...namespaces,
    'sh',
    '-ec',
    PREPARE,
    'sh',
    process.execPath,
    process.argv[1],
  ];
  const env = { ...process.env, PATH: `${process.env.PATH}:/usr/sbin:/sbin`, TEST_IN_NAMESPACES: '1' };
  process.exit(spawnSync('setpriv', command, { env, stdio: 'inherit' }).status ?? 1);
}
