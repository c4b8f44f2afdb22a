import { createHash } from 'node:crypto';
import { chmod, open, rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import type { Duplex } from 'node:stream';
import { exists, ifPresent } from '../../lib/files.js';
import { runTool } from '../../lib/process.js';
import { openConsole } from '../guest/console.js';
import { runInCell } from '../host/cell.js';
import type { NetworkPolicy } from '../host/network.js';
import type { ImageStore } from '../images/store.js';
import { type Driver, type MachineSpec, SSH_PORT } from './driver.js';
import { guestFiles, prepareVmDisk, SCRIPTS_ID, VM_DISK } from './guest-files.js';
import { type NetworkedCell, startNetworkedCell } from './networked-cell.js';
import { QEMU, QMP_DESCRIPTOR, qemuCommand, STATE_DESCRIPTOR } from './qemu-command.js';
import { openQmp, type Qmp, saveState } from './qmp.js';

const SNAPSHOT_TIMEOUT_MS = 120_000;

type Shape = Pick<MachineSpec, 'kit' | 'cpus' | 'memoryMib'>;

/** Whether KVM works for a machine's own user, which the mere presence of /dev/kvm does not tell. */
export async function kvmWorks(): Promise<boolean> {
  if (!(await exists('/dev/kvm'))) return false;
  const script = `echo quit | ${QEMU} -nodefaults -display none -machine microvm -accel kvm -cpu host -S -monitor stdio`;
  return runInCell({ kvm: true, command: ['sh', '-c', script] }).then(
    () => true,
    () => false,
  );
}

export function createQemuDriver({
  images,
  network,
  signal,
}: {
  images: ImageStore;
  network: NetworkPolicy;
  signal: AbortSignal;
}): Driver {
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
    // The measured clock rate wanders, and a snapshot does not depend on it being the same.
    const command = (await qemuCommand(shape, kvm)).join(' ').replace(/tsc_early_khz=(\d+)\d{5}/, '$1');
    return `booted-${createHash('sha256').update([version, command, SCRIPTS_ID].join()).digest('hex').slice(0, 12)}`;
  }

  interface Launch {
    image: string;
    disk: string;
    policy: NetworkPolicy;
    lock?: number;
    state?: number;
    more?: string[];
  }

  async function launch(
    shape: Shape,
    { image, disk, policy, lock, state, more = [] }: Launch,
  ): Promise<[NetworkedCell, Qmp]> {
    const { kvm } = await host();
    const [kernel, files] = [await images.kit(shape.kit, 'vmlinux'), await guestFiles(images, shape.kit)];
    const mounts = { kernel, initrd: join(files, 'initrd'), image, disk };
    const command = [...(await qemuCommand(shape, kvm)), ...more];
    const cell = await startNetworkedCell(
      { mounts, command, kvm, lock, descriptors: state ? ['pipe', state] : ['pipe'] },
      policy,
    );
    return [cell, openQmp((cell.child.stdio as unknown[])[QMP_DESCRIPTOR] as Duplex)];
  }

  /** Boots to where the guest waits for its settings, with stand-in disks that it has not looked at, and saves that. */
  async function saveBooted(shape: Shape, folder: string): Promise<void> {
    const blank = join(folder, VM_DISK);
    await writeFile(blank, Buffer.alloc(4096));
    await chmod(blank, 0o666);
    const [cell, qmp] = await launch(shape, { image: blank, disk: folder, policy: { outbound: false, allowed: [] } });
    try {
      const deadline = AbortSignal.any([signal, AbortSignal.timeout(SNAPSHOT_TIMEOUT_MS)]);
      await openConsole(cell).expect('berth: waiting', deadline);
      await saveState(qmp, { folder, seenAs: '/mnt/disk' }, deadline);
    } finally {
      cell.kill();
      await Promise.all([cell.ended, rm(blank)]);
    }
  }

  return {
    isolation: async () =>
      (await host()).kvm ? 'a QEMU microVM on KVM' : 'a QEMU microVM, emulated because the host has no KVM',
    async prepare(shape) {
      await images.derived(shape.kit, await snapshotName(shape), (folder) => saveBooted(shape, folder));
    },
    async start(spec, lock) {
      const [image] = await Promise.all([images.ext4(spec.image), prepareVmDisk(spec)]);
      const state = await ifPresent(
        open(join(images.folders.cached, `${spec.kit}.${await snapshotName(spec)}`, 'state')),
      );
      const more = state ? ['-incoming', `fd:${STATE_DESCRIPTOR}`] : [];
      const disk = join(spec.folder, 'disk');
      const [cell, qmp] = await launch(spec, { image, disk, policy: network, lock, state: state?.fd, more }).finally(
        () => state?.close(),
      );
      cell.dialer.warm();
      return {
        ...cell,
        restored: state !== undefined,
        dialSsh: () => cell.dialer.dial(['127.0.0.1'], SSH_PORT),
        setPaused: (paused) => qmp(paused ? 'stop' : 'cont'),
      };
    },
  };
}
