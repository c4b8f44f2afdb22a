import { createHash } from 'node:crypto';
import { chmod, open, rm, writeFile } from 'node:fs/promises';
import { cpus } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { GUEST_SSH_PORT } from '../../config/guest-ports.js';
import { timeoutSignal } from '../../lib/async/abort-signals.js';
import { errorMessage } from '../../lib/errors.js';
import { exists, ifPresent, removeTree } from '../../lib/fs/files.js';
import type { NetworkPolicy } from '../../lib/net/address-policy.js';
import { runTool } from '../../lib/process/child-process.js';
import { pipesFolder } from '../host/named-pipes.js';
import { runInNamespaces } from '../host/namespaced-process.js';
import type { DriverInstance, DriverOptions, LocalDriver, MachineSpec } from './driver.js';
import { openConsole } from './guest-console.js';
import { GUEST_SCRIPTS_HASH, prepareGuestFiles, prepareVmDisks, VM_DISK } from './guest-files.js';
import { startNetworkedProcess } from './networked-process.js';
import { type ProcessHandle, reopenHandle } from './process-handle.js';
import { QEMU, type QemuStartMode, qemuCommand } from './qemu-command.js';
import { loadQemuState, saveQemuState } from './qemu-snapshot.js';
import { openQmp, type Qmp } from './qmp.js';

const SNAPSHOT_TIMEOUT_MS = 120_000;
/**
 * How long to wait between booting and saving a boot snapshot. The guest hands freed memory back to the host after two
 * seconds, and waiting for that keeps memory that was needed only for booting out of the snapshot.
 */
const FREE_PAGE_REPORT_MS = 2500;

/** The properties that a machine must share with a boot snapshot in order to be restored from it. */
type VmShape = Pick<MachineSpec, 'kit' | 'cpus' | 'memoryMib'>;

interface LaunchOptions {
  folder: string;
  mounts: Record<string, string>;
  policy: NetworkPolicy;
  lock?: number;
  state?: number;
}

/** Whether a machine's unprivileged user can use KVM. The existence of /dev/kvm does not prove that. */
export async function isKvmUsable(): Promise<boolean> {
  if (!(await exists('/dev/kvm'))) return false;
  const script = `echo quit | ${QEMU} -nodefaults -display none -machine microvm -accel kvm -cpu host -S -monitor stdio`;
  return runInNamespaces({ kvm: true, command: ['sh', '-c', script] }).then(
    () => true,
    () => false,
  );
}

function toInstance(handle: ProcessHandle, qmp: Qmp, restored: boolean): DriverInstance {
  return {
    ...handle,
    restored,
    dialSsh: () => handle.dialer.dial(['127.0.0.1'], GUEST_SSH_PORT),
    setPaused: (paused) => qmp(paused ? 'stop' : 'cont'),
  };
}

/** Creates the driver that runs each machine as a QEMU microVM, restored from a boot snapshot when there is one. */
export function createQemuDriver({ images, network, signal, log }: DriverOptions): LocalDriver {
  let probed: Promise<{ kvm: boolean; version: string }> | undefined;
  const probeHost = (): Promise<{ kvm: boolean; version: string }> => {
    probed ??= Promise.all([isKvmUsable(), runTool(QEMU, ['--version'])]).then(([kvm, version]) => ({ kvm, version }));
    probed.catch(() => {
      probed = undefined;
    });
    return probed;
  };

  async function snapshotName(shape: VmShape): Promise<string> {
    const { kvm, version } = await probeHost();
    // The command includes the host's measured CPU frequency, which fluctuates. Drop its low digits before hashing, so
    // that the same snapshot is found each time.
    const command = (await qemuCommand(shape, kvm, 'restore', false))
      .join(' ')
      .replace(/tsc_early_khz=(\d+)\d{5}/, '$1');
    return `booted-${createHash('sha256')
      .update([version, command, GUEST_SCRIPTS_HASH, kvm && cpus()[0]?.model].join())
      .digest('hex')
      .slice(0, 12)}`;
  }

  async function launch(
    shape: VmShape,
    mode: QemuStartMode,
    { folder, mounts, policy, lock, state }: LaunchOptions,
  ): Promise<[ProcessHandle, Qmp]> {
    const { kvm } = await probeHost();
    const [kernel, files] = [await images.bootFile(shape.kit, 'vmlinux'), await prepareGuestFiles(images, shape.kit)];
    const options = {
      mounts: {
        kernel,
        initrd: join(files, 'initrd'),
        pipes: pipesFolder(folder),
        // A machine with no volume gets its image mounted as the placeholder for one.
        volume: mounts.image ?? '',
        ...mounts,
      },
      command: await qemuCommand(shape, kvm, mode, 'volume' in mounts),
      kvm,
      lock,
    };
    const handle = await startNetworkedProcess(folder, { ...options, descriptors: state ? [state] : [] }, policy);
    return [handle, openQmp(folder, handle.ended)];
  }

  /**
   * Starts QEMU from the boot snapshot for this boot image, CPU count and memory size. Resolves to undefined if there
   * is no such snapshot or QEMU rejects it, and the caller then boots normally.
   */
  async function restore(shape: VmShape, launchOptions: LaunchOptions): Promise<[ProcessHandle, Qmp] | undefined> {
    const snapshot = join(images.folders.cached, `${shape.kit}.${await snapshotName(shape)}`);
    const state = await ifPresent(open(join(snapshot, 'state')));
    if (!state) return undefined;
    const mounts = { ...launchOptions.mounts, memory: join(snapshot, 'memory') };
    const [handle, qmp] = await launch(shape, 'restore', { ...launchOptions, mounts, state: state.fd }).finally(() =>
      state.close(),
    );
    handle.dialer.warm();
    try {
      await loadQemuState(qmp, timeoutSignal(SNAPSHOT_TIMEOUT_MS, signal));
      return [handle, qmp];
    } catch (error) {
      handle.kill();
      const reason = (await handle.ended) ?? errorMessage(error);
      signal.throwIfAborted();
      log.warn({ snapshot, reason }, 'could not restore a snapshot; remove that folder to have it made again');
      return undefined;
    }
  }

  /**
   * Boots a guest until it asks for its settings, and saves a snapshot of it in `folder`. Blank files can stand in for
   * the disks, because the guest has not read them by that point.
   */
  async function saveBootSnapshot(shape: VmShape, folder: string): Promise<void> {
    const [blank, memory] = [join(folder, VM_DISK), join(folder, 'memory')];
    await Promise.all([writeFile(blank, Buffer.alloc(4096)), writeFile(memory, '')]);
    await Promise.all([blank, memory].map((file) => chmod(file, 0o666)));
    const [handle, qmp] = await launch(shape, 'save', {
      folder,
      mounts: { image: blank, disk: folder },
      policy: { outbound: false, allowed: [] },
    });
    try {
      const timeout = timeoutSignal(SNAPSHOT_TIMEOUT_MS, signal);
      await openConsole(handle).expect('berth: waiting', timeout);
      await sleep(FREE_PAGE_REPORT_MS, undefined, { signal });
      await saveQemuState(qmp, folder, timeout);
    } finally {
      handle.kill();
      await handle.ended;
      await Promise.all([rm(blank), removeTree(pipesFolder(folder))]);
    }
    await runTool('sh', ['-ec', 'fallocate --dig-holes memory; chmod 644 memory state; sync memory state'], {
      cwd: folder,
    });
  }

  return {
    isolation: async () =>
      (await probeHost()).kvm ? 'a QEMU microVM on KVM' : 'a QEMU microVM, emulated because the host has no KVM',
    async prepare(shape) {
      await images.derived(shape.kit, await snapshotName(shape), (folder) => saveBootSnapshot(shape, folder));
    },
    async start(spec, lock) {
      const [image] = await Promise.all([images.ext4(spec.image), prepareVmDisks(spec)]);
      const volume = spec.volume && { volume: join(spec.volume.folder, 'disk', VM_DISK) };
      const launchOptions = {
        folder: spec.folder,
        mounts: { image, disk: join(spec.folder, 'disk'), ...volume },
        policy: network,
        lock,
      };
      const restored = await restore(spec, launchOptions);
      const [handle, qmp] = restored ?? (await launch(spec, 'boot', launchOptions));
      handle.dialer.warm();
      return toInstance(handle, qmp, restored !== undefined);
    },
    async find({ folder }) {
      const handle = await reopenHandle(folder);
      return handle && { ...handle, ...toInstance(handle, openQmp(folder, handle.ended), false) };
    },
  };
}
