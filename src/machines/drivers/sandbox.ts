import { join } from 'node:path';
import type { Writable } from 'node:stream';
import type { Cell } from '../host/cell.js';
import { enforceCaps, removeCaps } from '../host/cgroup.js';
import { capabilities, FILE_CAPABILITIES } from '../host/jail.js';
import { seccompFilter } from '../host/seccomp.js';
import { type DriverOptions, type Instance, type LocalDriver, SSH_PORT } from './driver.js';
import { guestFiles } from './guest-files.js';
import { startNetworkedCell } from './networked-cell.js';
import { DRIVER_DESCRIPTOR, findTethered, type Tether } from './tether.js';

const MAX_PROCESSES = 1024;

/** Enough for apt and sshd. Without SYS_ADMIN and NET_ADMIN, the guest can change neither its mounts nor its firewall. */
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
 * Returns the script that overlays the disk on the image. Bubblewrap would follow a symlink at a mount point, so any
 * that the tenant left there is replaced.
 */
const mountRoot = (
  parts: string[],
): string => `mkdir -p root disk/upper disk/work ${parts.map((part) => `volume/${part}`).join(' ')}
  mount -n -t overlay -o userxattr,lowerdir=image/root,upperdir=disk/upper,workdir=disk/work root root
  for folder in root/dev root/proc root/run root/.berth ${parts.map((part) => `root/${part}`).join(' ')}; do
    [ -d $folder ] && [ ! -L $folder ] || { rm -f $folder && mkdir $folder; }
  done
  exec "$@" 2>&1`;

function asInstance(id: string, tether: Tether): Instance {
  return {
    ...tether,
    restored: false,
    dialSsh: () => tether.dialer.dial(['127.0.0.1'], SSH_PORT),
    dialDirect: (port) => tether.dialer.dial(['::1', '127.0.0.1'], port),
    ended: tether.ended.finally(() => removeCaps(id)),
  };
}

function sendFilter({ child }: Cell): void {
  ((child.stdio as unknown[])[DRIVER_DESCRIPTOR] as Writable).on('error', () => {}).end(seccompFilter());
}

/** Creates the driver that runs each machine in a bubblewrap sandbox, which shares the host's kernel. */
export function createSandboxDriver({ images, network, log }: DriverOptions): LocalDriver {
  return {
    isolation: async () => "a sandbox, which shares the host's kernel",
    async start({ id, hostname, folder, image, kit, cpus, memoryMib, volume }, lock) {
      const parts = volume?.parts ?? [];
      const mounts = {
        image: await images.tree(image),
        tools: await images.kit(kit, 'tools'),
        scripts: join(await guestFiles(images, kit), 'scripts'),
        disk: join(folder, 'disk'),
        ...(volume && { volume: join(volume.folder, 'disk') }),
      };
      const command = [
        ...['sh', '-ec', mountRoot(parts), 'sh', 'prlimit', `--nproc=${MAX_PROCESSES}`, '--core=0'],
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
        ...parts.flatMap((part) => ['--bind', `/mnt/volume/${part}`, `/${part}`]),
        ...[...capabilities(ROOT_CAPABILITIES), '--seccomp', `${DRIVER_DESCRIPTOR}`],
        ...['/.berth/bin/sh', '/.berth/scripts/supervise', 'sandbox'],
      ];
      const prepare = (pid: number): Promise<void> =>
        enforceCaps(id, pid, { cpus, memoryMib, processes: MAX_PROCESSES });
      const tether = await startNetworkedCell(
        folder,
        { mounts, command, lock, descriptors: ['pipe'], prepare, onStart: sendFilter },
        network,
      );
      tether.dialer.warm();
      return asInstance(id, tether);
    },
    async find({ id, folder, cpus, memoryMib }) {
      const tether = await findTethered(folder);
      // Under systemd the cgroup limits are lifted while the service restarts, so they are applied again.
      if (tether)
        await enforceCaps(id, tether.pids.main, { cpus, memoryMib, processes: MAX_PROCESSES }).catch((error: unknown) =>
          log.error({ err: error, id }, 'could not put a sandbox back under its caps'),
        );
      return tether && { ...tether, ...asInstance(id, tether) };
    },
  };
}
