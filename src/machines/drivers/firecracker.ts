import { spawn } from 'node:child_process';
import { mkdir, open, readdir, realpath } from 'node:fs/promises';
import { basename, join } from 'node:path';
import { GUEST_SSH_PORT } from '../../config/guest-ports.js';
import { BerthError, errorMessage } from '../../lib/errors.js';
import { exists, ifPresent, removeTree } from '../../lib/fs/files.js';
import type { NetworkPolicy } from '../../lib/net/address-policy.js';
import { disown, findProgram, SYSTEM_PATH, waitForSuccess } from '../../lib/process/child-process.js';
import { isRoot } from '../../lib/process/system-user.js';
import { findIdRange } from '../host/id-range.js';
import { isMachineRunning } from '../host/named-pipes.js';
import { FIRST_DESCRIPTOR, startNamespacedProcess } from '../host/namespaced-process.js';
import { configureNetwork, connectNetwork, VM_NETWORK } from '../host/network.js';
import type { DriverInstance, DriverOptions, LocalDriver, MachineSpec } from './driver.js';
import { createFirecrackerApi, type FirecrackerApi } from './firecracker-api.js';
import { kernelArguments, prepareGuestFiles, prepareVmDisks, VM_DISK } from './guest-files.js';
import { type ProcessHandle, reopenHandle, startWithHandle, WATCHDOG_COMMAND } from './process-handle.js';

const TAP = 'tap1';

/**
 * A shell script whose arguments are NAME PATH pairs, then `--`, then a command. It bind-mounts each PATH as NAME in
 * the jail's root, and runs the command. The mounts are private, and disappear with the machine.
 */
const POPULATE_JAIL_SCRIPT = `while [ "$1" != -- ]; do : >"$1"; mount -n --bind "$2" "$1"; shift 2; done; shift; exec "$@" 4>&-`;

/** Finds the firecracker and jailer programs. Throws if either is missing, or if the server is not root. */
export async function findFirecrackerPrograms(): Promise<{ firecracker: string; jailer: string }> {
  const [firecracker, jailer] = await Promise.all([findProgram('firecracker'), findProgram('jailer')]);
  if (firecracker && jailer && isRoot()) return { firecracker: await realpath(firecracker), jailer };
  throw new BerthError({
    code: 'not_set_up',
    message: isRoot()
      ? "The programs 'firecracker' and 'jailer' are not on the server's PATH."
      : "Firecracker's jailer needs the server to run as root.",
    fix: "The server's operator can fix that, or set BERTH_RUNTIME=qemu.",
  });
}

/** Configures the microVM and starts it. Firecracker accepts these settings only before the start. */
async function configureAndStart(api: FirecrackerApi, { cpus, memoryMib, volume }: MachineSpec): Promise<void> {
  const bootArguments = await kernelArguments({ emulated: false, reboot: 'k' });
  await api('PUT', '/machine-config', { vcpu_count: cpus, mem_size_mib: memoryMib });
  await api('PUT', '/boot-source', { kernel_image_path: '/kernel', initrd_path: '/initrd', boot_args: bootArguments });
  await api('PUT', '/drives/image', {
    drive_id: 'image',
    path_on_host: '/image',
    is_root_device: false,
    is_read_only: true,
  });
  for (const id of volume ? ['disk', 'volume'] : ['disk']) {
    const drive = { drive_id: id, path_on_host: `/${id}`, is_root_device: false, is_read_only: false };
    // Ask for 'Writeback', because the default cache type ignores the guest's requests to flush its writes to disk.
    await api('PUT', `/drives/${id}`, { ...drive, cache_type: 'Writeback' });
  }
  await api('PUT', '/network-interfaces/eth0', { iface_id: 'eth0', host_dev_name: TAP, guest_mac: VM_NETWORK.mac });
  await api('PUT', '/actions', { action_type: 'InstanceStart' });
}

function addTap(pid: number, uid: number): Promise<void> {
  const script = `ip tuntap add ${TAP} mode tap user ${uid}
    ip address add ${VM_NETWORK.gateway}/24 dev ${TAP}
    ip link set ${TAP} up
    echo 1 >/proc/sys/net/ipv4/ip_forward
    nft -f -`;
  const nat =
    'table ip berth_nat { chain leaving { type nat hook postrouting priority 100; oifname "tap0" masquerade; }; }\n';
  return configureNetwork(pid, script, nat);
}

/**
 * Starts a process whose only job is to keep a network namespace alive while the machine runs, and returns its pid.
 * Firecracker joins that namespace from outside, because its jailer must start as the host's root. The process exits
 * when the pipe `lifeline` closes, which happens when the machine ends.
 */
async function startNetworkHolder(uid: number, policy: NetworkPolicy, lifeline: number): Promise<number> {
  const { child, pid } = await startNamespacedProcess({
    command: ['sh', '-c', `exec cat <&${FIRST_DESCRIPTOR}`],
    descriptors: [lifeline],
    outlivesServer: true,
    prepare: (namespacePid) => addTap(namespacePid, uid).then(() => connectNetwork(namespacePid, policy, lifeline)),
  });
  disown(child);
  return pid;
}

async function connectInstance(
  folder: string,
  root: string,
  handle: ProcessHandle,
): Promise<[DriverInstance, FirecrackerApi]> {
  // The socket's real path can exceed the length limit for Unix sockets, so it is reached through a descriptor.
  const rootDirectory = await open(root);
  const api = createFirecrackerApi(`/proc/self/fd/${rootDirectory.fd}/run/firecracker.socket`, () =>
    isMachineRunning(folder),
  );
  const instance: DriverInstance = {
    ...handle,
    restored: false,
    dialSsh: () => handle.dialer.dial([VM_NETWORK.guest], GUEST_SSH_PORT),
    setPaused: (paused) => api('PATCH', '/vm', { state: paused ? 'Paused' : 'Resumed' }),
    ended: handle.ended.finally(() => rootDirectory.close()),
  };
  return [instance, api];
}

/** Creates the driver that runs each machine as a Firecracker microVM, under the jailer. */
export function createFirecrackerDriver({ images, network }: DriverOptions): LocalDriver {
  return {
    isolation: async () => 'a Firecracker microVM',
    async start(spec, lock) {
      const { firecracker, jailer } = await findFirecrackerPrograms();
      const { uid, gid } = await findIdRange();
      const [image] = await Promise.all([images.ext4(spec.image), prepareVmDisks(spec)]);
      const kernel = await images.bootFile(spec.kit, 'vmlinux');
      const files = {
        kernel,
        initrd: join(await prepareGuestFiles(images, spec.kit), 'initrd'),
        image,
        disk: join(spec.folder, 'disk', VM_DISK),
        ...(spec.volume && { volume: join(spec.volume.folder, 'disk', VM_DISK) }),
      };
      const base = join(spec.folder, 'jail');
      const root = join(base, basename(firecracker), spec.id, 'root');
      await removeTree(base);
      await mkdir(root, { recursive: true });

      const handle = await startWithHandle(spec.folder, async (descriptors, lifeline) => {
        const networkPid = await startNetworkHolder(uid, network, lifeline);
        const jailerCommand = [
          jailer,
          '--id',
          spec.id,
          '--exec-file',
          firecracker,
          '--uid',
          `${uid}`,
          '--gid',
          `${gid}`,
        ];
        const jailLocationArgs = ['--chroot-base-dir', base, '--netns', `/proc/${networkPid}/ns/net`];
        const cgroups = ['--cgroup-version', (await exists('/sys/fs/cgroup/cgroup.controllers')) ? '2' : '1'];
        const populateCommand = ['sh', '-ec', POPULATE_JAIL_SCRIPT, 'sh', ...Object.entries(files).flat(), '--'];
        const child = spawn(
          'unshare',
          [
            '--mount',
            '--pid',
            '--kill-child',
            ...populateCommand,
            ...WATCHDOG_COMMAND,
            ...jailerCommand,
            ...jailLocationArgs,
            ...cgroups,
          ],
          {
            cwd: root,
            detached: true,
            env: { PATH: SYSTEM_PATH },
            stdio: ['pipe', 'ignore', 'pipe', 'ignore', lock, ...descriptors],
          },
        );
        return { child, done: waitForSuccess(child, 'Firecracker'), network: networkPid };
      });

      try {
        const [instance, api] = await connectInstance(spec.folder, root, handle);
        await configureAndStart(api, spec);
        return instance;
      } catch (error) {
        const exited = !isMachineRunning(spec.folder);
        handle.kill();
        const failure = await handle.ended;
        const message = `The machine did not start: ${exited && failure ? failure : errorMessage(error)}`;
        throw new BerthError({ code: 'boot_failed', message, fix: "The server's operator can run: berth doctor" });
      }
    },
    async find({ id, folder }) {
      // The jail's folder is named after the Firecracker binary. Read the name from disk, because the binary may have
      // been replaced since the machine started.
      const [program = ''] = (await ifPresent(readdir(join(folder, 'jail')))) ?? [];
      const handle = await reopenHandle(folder);
      return (
        handle && {
          ...handle,
          ...(await connectInstance(folder, join(folder, 'jail', program, id, 'root'), handle))[0],
        }
      );
    },
  };
}
