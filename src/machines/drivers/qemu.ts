import { createHash } from 'node:crypto';
import { chmod, open, rm, writeFile } from 'node:fs/promises';
import { cpus } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { errorMessage } from '../../lib/errors.js';
import { exists, ifPresent, removeTree } from '../../lib/files.js';
import { runTool } from '../../lib/process.js';
import { deadline } from '../../lib/signals.js';
import { openConsole } from '../guest/console.js';
import { runInCell } from '../host/cell.js';
import type { NetworkPolicy } from '../host/network.js';
import { pipesIn } from '../host/pipes.js';
import { type DriverOptions, type Instance, type LocalDriver, type MachineSpec, SSH_PORT } from './driver.js';
import { guestFiles, prepareVmDisks, SCRIPTS_ID, VM_DISK } from './guest-files.js';
import { startNetworkedCell } from './networked-cell.js';
import { QEMU, qemuCommand, type Start } from './qemu-command.js';
import { loadState, saveState } from './qemu-snapshot.js';
import { openQmp, type Qmp } from './qmp.js';
import { findTethered, type Tether } from './tether.js';

const SNAPSHOT_TIMEOUT_MS = 120_000;
/**
 * How long to wait for free page reporting. The guest returns the memory that it needed only for booting two seconds
 * after freeing it.
 */
const FREE_PAGE_REPORT_MS = 2500;

type Shape = Pick<MachineSpec, 'kit' | 'cpus' | 'memoryMib'>;

interface Launch {
  folder: string;
  mounts: Record<string, string>;
  policy: NetworkPolicy;
  lock?: number;
  state?: number;
}

/** Whether a machine's unprivileged user can use KVM. The existence of /dev/kvm does not prove that. */
export async function kvmWorks(): Promise<boolean> {
  if (!(await exists('/dev/kvm'))) return false;
  const script = `echo quit | ${QEMU} -nodefaults -display none -machine microvm -accel kvm -cpu host -S -monitor stdio`;
  return runInCell({ kvm: true, command: ['sh', '-c', script] }).then(
    () => true,
    () => false,
  );
}

function asInstance(tether: Tether, qmp: Qmp, restored: boolean): Instance {
  return {
    ...tether,
    restored,
    dialSsh: () => tether.dialer.dial(['127.0.0.1'], SSH_PORT),
    setPaused: (paused) => qmp(paused ? 'stop' : 'cont'),
  };
}

/** Creates the driver that runs each machine as a QEMU microVM, restored from a boot snapshot when there is one. */
export function createQemuDriver({ images, network, signal, log }: DriverOptions): LocalDriver {
  let probed: Promise<{ kvm: boolean; version: string }> | undefined;
  const host = (): Promise<{ kvm: boolean; version: string }> => {
    probed ??= Promise.all([kvmWorks(), runTool(QEMU, ['--version'])]).then(([kvm, version]) => ({ kvm, version }));
    probed.catch(() => {
      probed = undefined;
    });
    return probed;
  };

  async function snapshotName(shape: Shape): Promise<string> {
    const { kvm, version } = await host();
    // The measured clock rate fluctuates and a snapshot does not depend on it, so its low digits are left out of the
    // hash.
    const command = (await qemuCommand(shape, kvm, 'restore', false))
      .join(' ')
      .replace(/tsc_early_khz=(\d+)\d{5}/, '$1');
    return `booted-${createHash('sha256')
      .update([version, command, SCRIPTS_ID, kvm && cpus()[0]?.model].join())
      .digest('hex')
      .slice(0, 12)}`;
  }

  async function launch(
    shape: Shape,
    start: Start,
    { folder, mounts, policy, lock, state }: Launch,
  ): Promise<[Tether, Qmp]> {
    const { kvm } = await host();
    const [kernel, files] = [await images.kit(shape.kit, 'vmlinux'), await guestFiles(images, shape.kit)];
    const options = {
      mounts: { kernel, initrd: join(files, 'initrd'), pipes: pipesIn(folder), volume: mounts.image ?? '', ...mounts },
      command: await qemuCommand(shape, kvm, start, 'volume' in mounts),
      kvm,
      lock,
    };
    const cell = await startNetworkedCell(folder, { ...options, descriptors: state ? [state] : [] }, policy);
    return [cell, openQmp(folder, cell.ended)];
  }

  /**
   * Restores the boot snapshot for this shape. Resolves to undefined if there is none or QEMU rejects it, and the
   * caller then boots normally.
   */
  async function restore(shape: Shape, how: Launch): Promise<[Tether, Qmp] | undefined> {
    const snapshot = join(images.folders.cached, `${shape.kit}.${await snapshotName(shape)}`);
    const state = await ifPresent(open(join(snapshot, 'state')));
    if (!state) return undefined;
    const mounts = { ...how.mounts, memory: join(snapshot, 'memory') };
    const [cell, qmp] = await launch(shape, 'restore', { ...how, mounts, state: state.fd }).finally(() =>
      state.close(),
    );
    cell.dialer.warm();
    try {
      await loadState(qmp, deadline(SNAPSHOT_TIMEOUT_MS, signal));
      return [cell, qmp];
    } catch (error) {
      cell.kill();
      const reason = (await cell.ended) ?? errorMessage(error);
      signal.throwIfAborted();
      log.warn({ snapshot, reason }, 'could not restore a snapshot; remove that folder to have it made again');
      return undefined;
    }
  }

  /**
   * Boots until the guest waits for its settings, and saves a snapshot. The disks are placeholders, which the guest has
   * not read yet.
   */
  async function saveBooted(shape: Shape, folder: string): Promise<void> {
    const [blank, memory] = [join(folder, VM_DISK), join(folder, 'memory')];
    await Promise.all([writeFile(blank, Buffer.alloc(4096)), writeFile(memory, '')]);
    await Promise.all([blank, memory].map((file) => chmod(file, 0o666)));
    const [cell, qmp] = await launch(shape, 'save', {
      folder,
      mounts: { image: blank, disk: folder },
      policy: { outbound: false, allowed: [] },
    });
    try {
      const inTime = deadline(SNAPSHOT_TIMEOUT_MS, signal);
      await openConsole(cell).expect('berth: waiting', inTime);
      await sleep(FREE_PAGE_REPORT_MS, undefined, { signal });
      await saveState(qmp, folder, inTime);
    } finally {
      cell.kill();
      await cell.ended;
      await Promise.all([rm(blank), removeTree(pipesIn(folder))]);
    }
    await runTool('sh', ['-ec', 'fallocate --dig-holes memory; chmod 644 memory state; sync memory state'], {
      cwd: folder,
    });
  }

  return {
    isolation: async () =>
      (await host()).kvm ? 'a QEMU microVM on KVM' : 'a QEMU microVM, emulated because the host has no KVM',
    async prepare(shape) {
      await images.derived(shape.kit, await snapshotName(shape), (folder) => saveBooted(shape, folder));
    },
    async start(spec, lock) {
      const [image] = await Promise.all([images.ext4(spec.image), prepareVmDisks(spec)]);
      const volume = spec.volume && { volume: join(spec.volume.folder, 'disk', VM_DISK) };
      const how = {
        folder: spec.folder,
        mounts: { image, disk: join(spec.folder, 'disk'), ...volume },
        policy: network,
        lock,
      };
      const restored = await restore(spec, how);
      const [cell, qmp] = restored ?? (await launch(spec, 'boot', how));
      cell.dialer.warm();
      return asInstance(cell, qmp, restored !== undefined);
    },
    async find({ folder }) {
      const tether = await findTethered(folder);
      return tether && { ...tether, ...asInstance(tether, openQmp(folder, tether.ended), false) };
    },
  };
}
