import { join } from 'node:path';
import type { Writable } from 'node:stream';
import { GUEST_SSH_PORT } from '../../config/guest-ports.js';
import { applyCgroupLimits, removeCgroups } from '../host/cgroup.js';
import { capabilityArgs, FILE_CAPABILITIES } from '../host/jail.js';
import type { NamespacedProcess } from '../host/namespaced-process.js';
import { seccompFilter } from '../host/seccomp.js';
import type { DriverInstance, DriverOptions, LocalDriver } from './driver.js';
import { prepareGuestFiles } from './guest-files.js';
import { startNetworkedProcess } from './networked-process.js';
import { DRIVER_DESCRIPTOR, type ProcessHandle, reopenHandle } from './process-handle.js';

const MAX_PROCESSES = 1024;

/**
 * The capabilities of root in a sandbox, which are enough for apt and sshd. Without SYS_ADMIN and NET_ADMIN, the guest
 * can change neither its mounts nor its firewall.
 */
const ROOT_CAPABILITIES = [
  ...FILE_CAPABILITIES,
  'SETUID',
  'SETGID',
  'SETPCAP',
  'KILL',
  'SYS_CHROOT',
  'NET_BIND_SERVICE',
];

/**
 * Returns the script that mounts the sandbox's root file system, with its disk layered over its image. If the tenant
 * has left a symlink at a mount point, the script replaces it with a folder, because bubblewrap would follow it.
 */
const mountRootScript = (
  mountPoints: string[],
): string => `mkdir -p root disk/upper disk/work ${mountPoints.map((mountPoint) => `volume/${mountPoint}`).join(' ')}
  mount -n -t overlay -o userxattr,lowerdir=image/root,upperdir=disk/upper,workdir=disk/work root root
  for folder in root/dev root/proc root/run root/.berth ${mountPoints.map((mountPoint) => `root/${mountPoint}`).join(' ')}; do
    [ -d $folder ] && [ ! -L $folder ] || { rm -f $folder && mkdir $folder; }
  done
  exec "$@" 2>&1`;

function toInstance(id: string, handle: ProcessHandle): DriverInstance {
  return {
    ...handle,
    restored: false,
    dialSsh: () => handle.dialer.dial(['127.0.0.1'], GUEST_SSH_PORT),
    dialDirect: (port) => handle.dialer.dial(['::1', '127.0.0.1'], port),
    ended: handle.ended.finally(() => removeCgroups(id)),
  };
}

function sendSeccompFilter({ child }: NamespacedProcess): void {
  ((child.stdio as unknown[])[DRIVER_DESCRIPTOR] as Writable).on('error', () => {}).end(seccompFilter());
}

/** Creates the driver that runs each machine in a bubblewrap sandbox, which shares the host's kernel. */
export function createSandboxDriver({ images, network, log }: DriverOptions): LocalDriver {
  return {
    isolation: async () => "a sandbox, which shares the host's kernel",
    async start({ id, hostname, folder, image, kit, cpus, memoryMib, volume }, lock) {
      const mountPoints = volume?.mountPoints ?? [];
      const mounts = {
        image: await images.tree(image),
        tools: await images.bootFile(kit, 'tools'),
        scripts: join(await prepareGuestFiles(images, kit), 'scripts'),
        disk: join(folder, 'disk'),
        ...(volume && { volume: join(volume.folder, 'disk') }),
      };
      const command = [
        ...['sh', '-ec', mountRootScript(mountPoints), 'sh', 'prlimit', `--nproc=${MAX_PROCESSES}`, '--core=0'],
        ...[
          'bwrap',
          '--unshare-pid',
          '--as-pid-1',
          '--unshare-uts',
          '--unshare-cgroup-try',
          '--new-session',
          '--hostname',
          hostname,
        ],
        ...['--bind', '/mnt/root', '/', '--proc', '/proc', '--dev', '/dev', '--chdir', '/'],
        ...[
          '--perms',
          '1777',
          '--size',
          `${memoryMib * 2 ** 19}`,
          '--tmpfs',
          '/dev/shm',
          '--size',
          `${2 ** 26}`,
          '--tmpfs',
          '/run',
        ],
        ...['--size', '4096', '--tmpfs', '/.berth', '--ro-bind', '/mnt/scripts', '/.berth/scripts'],
        ...['--ro-bind', '/mnt/tools/bin', '/.berth/bin', '--ro-bind', '/mnt/tools/lib', '/.berth/lib'],
        ...mountPoints.flatMap((mountPoint) => ['--bind', `/mnt/volume/${mountPoint}`, `/${mountPoint}`]),
        ...[...capabilityArgs(ROOT_CAPABILITIES), '--seccomp', `${DRIVER_DESCRIPTOR}`],
        ...['/.berth/bin/sh', '/.berth/scripts/supervise', 'sandbox'],
      ];
      const prepare = (pid: number): Promise<void> =>
        applyCgroupLimits(id, pid, { cpus, memoryMib, processes: MAX_PROCESSES });
      const handle = await startNetworkedProcess(
        folder,
        { mounts, command, lock, descriptors: ['pipe'], prepare, onStart: sendSeccompFilter },
        network,
      );
      handle.dialer.warm();
      return toInstance(id, handle);
    },
    async find({ id, folder, cpus, memoryMib }) {
      const handle = await reopenHandle(folder);
      // Under systemd the cgroup limits are lifted while the service restarts, so they are applied again.
      if (handle)
        await applyCgroupLimits(id, handle.pids.main, { cpus, memoryMib, processes: MAX_PROCESSES }).catch(
          (error: unknown) => log.error({ err: error, id }, 'could not put a sandbox back under its caps'),
        );
      return handle && { ...handle, ...toInstance(id, handle) };
    },
  };
}
