import { spawnSync } from 'node:child_process';

/** Remounts /sys, which shows the network of the process that mounted it. The shell stays as pid 1 to reap orphans. */
const PREPARE = `mount -t tmpfs run /run; mkdir /run/cgroups; mount --rbind /sys/fs/cgroup /run/cgroups; mount -t sysfs sys /sys
  mount --move /run/cgroups /sys/fs/cgroup; ip link set lo up; "$@"; exit`;

/**
 * Reruns the test file in new network, mount and PID namespaces, and exits with its status. The test then has no
 * outside network, and nothing that it starts outlives it. Import this before tap, or both processes would report
 * results.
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
    ...process.execArgv,
    ...process.argv.slice(1),
  ];
  const env = { ...process.env, PATH: `${process.env.PATH}:/usr/sbin:/sbin`, TEST_IN_NAMESPACES: '1' };
  process.exit(spawnSync('setpriv', command, { env, stdio: 'inherit' }).status ?? 1);
}
