import { existsSync, mkdirSync, readFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { descendants, readIfThere } from './processes.js';
import { must, run, scratch, start, until } from './run.js';

const CGROUP_HIERARCHIES = existsSync('/sys/fs/cgroup/cgroup.procs')
  ? ['/sys/fs/cgroup']
  : ['/sys/fs/cgroup/unified', '/sys/fs/cgroup/systemd'].filter((path) => existsSync(path));

/**
 * Boots a container that sees this machine's /usr and /etc through temporary overlays, with none of its services
 * enabled.
 */
const BOOT_SCRIPT = `
  for group in $GROUPS_TO_JOIN; do echo $$ >$group/cgroup.procs; done
  mount -t tmpfs -o mode=755 run /run
  mkdir -m 755 root root/mnt root/var root/usr root/etc
  mkdir -m 700 root/root
  for part in usr etc; do
    mkdir -m 755 $part $part.work
    mount -t overlay -o lowerdir=/$part,upperdir=$part,workdir=$part.work overlay root/$part
  done
  cp -P /bin /sbin /lib /lib64 root
  rm -rf root/etc/systemd/system/* root/etc/berth root/etc/fstab root/etc/resolv.conf
  : >root/etc/machine-id
  for unit in timers.target console-getty.service systemd-logind.service; do ln -s /dev/null root/etc/systemd/system/$unit; done
  exec systemd-nspawn --quiet --boot --directory=root --machine=vps --register=no --keep-unit --private-network \\
    --link-journal=no --resolv-conf=off --timezone=off --console=passive "$@"`;

/**
 * Boots systemd in a container with a private network. `binds` maps container paths to host paths, mounted read-only.
 */
export async function bootContainer(t, binds) {
  await must(run('systemd-nspawn', ['--version']));
  const folder = scratch();
  const groups = CGROUP_HIERARCHIES.map((path) => join(path, basename(folder)));
  for (const group of groups) mkdirSync(group);

  const options = Object.entries(binds).map(([containerPath, hostPath]) => `--bind-ro=${hostPath}:${containerPath}`);
  const env = { GROUPS_TO_JOIN: groups.join(' '), SYSTEMD_NSPAWN_UNIFIED_HIERARCHY: '1' };
  const command = ['--pdeathsig=TERM', 'unshare', '--mount', 'sh', '-ec', BOOT_SCRIPT, 'sh', ...options];
  const nspawn = start('setpriv', command, { cwd: folder, env });
  let init;
  t.teardown(async () => {
    if (nspawn.child.exitCode === null) process.kill(Number(init ?? nspawn.child.pid), 'SIGKILL');
    await nspawn.done;
    await must(run('find', [...groups, '-depth', '-type', 'd', '-delete']));
  });

  init = await until(() => {
    if (nspawn.child.exitCode !== null) throw new Error(`The container did not boot: ${nspawn.stderr()}`);
    return descendants(nspawn.child.pid).find((pid) => readIfThere(`/proc/${pid}/comm`) === 'systemd\n');
  }, 'systemd to start');

  // Each command also joins one of the container's cgroups, so that systemd recognizes it as one of its own processes.
  const [, group] = /^0::(.*)/m.exec(readFileSync(`/proc/${init}/cgroup`, 'utf8'));
  const procsFile = join(CGROUP_HIERARCHIES[0], group.replace(/\/init\.scope$/, ''), 'init.scope/cgroup.procs');
  const enter = ['-ec', 'echo $$ >"$0"; exec "$@"', procsFile, 'nsenter', `--target=${init}`, '--all'];
  const shell = ['env', '--chdir=/root', 'HOME=/root', 'PATH=/usr/local/bin:/usr/sbin:/usr/bin', 'sh', '-ec'];
  const container = {
    run: (script, input) => run('sh', [...enter, ...shell, script], { input }),
    /** Resolves to the script's trimmed output, and rejects if it fails. */
    sh: async (script, input) => (await must(container.run(script, input))).trim(),
  };
  await until(async () => /running|degraded/.test((await container.run('systemctl is-system-running')).stdout));
  // A user namespace may mount /proc only if an unmasked /proc is already mounted, as it is on a real host.
  await container.sh('mkdir -m 700 /run/nesting /run/nesting/proc; mount -t proc proc /run/nesting/proc');
  return container;
}
