import { GUEST_SSH_PORT } from '../../config/guest-ports.js';
import { jailCommand } from '../host/jail.js';
import { VM_NETWORK } from '../host/network.js';
import type { MachineSize } from './driver.js';
import { kernelArguments, VM_DISK } from './guest-files.js';
import { DRIVER_DESCRIPTOR } from './process-handle.js';

export const QEMU = 'qemu-system-x86_64';
/** The descriptor from which QEMU reads the snapshot to restore. */
export const STATE_DESCRIPTOR = DRIVER_DESCRIPTOR;

/**
 * The size of QEMU's cache of translated guest code, which it uses when there is no KVM. The default would let it grow
 * to 1 GiB.
 */
const TRANSLATION_CACHE_MIB = 64;

/**
 * How QEMU starts. 'boot' is a normal boot, and 'save' boots in order to save a boot snapshot. 'restore' resumes such a
 * snapshot, and takes the guest's RAM from the file mounted at /mnt/memory.
 */
export type QemuStartMode = 'boot' | 'save' | 'restore';

/**
 * Returns the command that runs QEMU in a jail. Run it as a namespaced process that has mounts named `kernel`,
 * `initrd`, `image`, `disk`, `volume` and `pipes`, plus `memory` for a restore.
 *
 * A boot snapshot can be restored only with the devices that it was saved with, so a machine with no volume gets a
 * read-only placeholder drive.
 */
export async function qemuCommand(
  { cpus, memoryMib }: Pick<MachineSize, 'cpus' | 'memoryMib'>,
  kvm: boolean,
  mode: QemuStartMode,
  hasVolume: boolean,
): Promise<string[]> {
  const restoring = mode === 'restore';
  const memoryFile = restoring ? '/tmp/memory' : '/mnt/disk/memory';
  const memory = [
    '-object',
    `memory-backend-file,id=ram,size=${memoryMib}M,mem-path=${memoryFile},share=on`,
    '-machine',
    'memory-backend=ram',
  ];
  const access = [
    ...(kvm ? ['--dev-bind', '/dev/kvm', '/dev/kvm'] : []),
    '--size',
    `${(memoryMib + 1) * 2 ** 20}`,
    '--tmpfs',
    '/tmp',
  ];
  const { range, gateway, guest, mac } = VM_NETWORK;
  const drive = (id: string, options: string): string[] => [
    '-drive',
    `id=${id},if=none,format=raw,${options}`,
    '-device',
    `virtio-blk-device,drive=${id}`,
  ];
  return [
    ...jailCommand({
      read: ['kernel', 'initrd', 'image', 'pipes', ...(restoring ? ['memory'] : []), ...(hasVolume ? [] : ['volume'])],
      write: ['disk', ...(hasVolume ? ['volume'] : [])],
      extraArgs: access,
    }),
    // QEMU always opens its memory file for writing. Give it a private copy, so that it cannot modify the snapshot that
    // other machines are restored from.
    ...(restoring ? ['sh', '-c', `cp /mnt/memory ${memoryFile} && exec "$@"`, 'sh'] : []),
    ...[QEMU, '-nodefaults', '-no-user-config', '-no-reboot', '-display', 'none', '-serial', 'stdio'],
    ...['-sandbox', 'on,obsolete=deny,elevateprivileges=deny,spawn=deny,resourcecontrol=deny'],
    ...['-machine', 'microvm,rtc=on', '-smp', `${cpus}`, '-m', `${memoryMib}`],
    // Without KVM, emulate a Nehalem CPU because it has no AVX. Emulated AVX is slower than the fallback code that
    // programs use without it.
    ...(kvm
      ? ['-accel', 'kvm', '-cpu', 'host']
      : ['-accel', `tcg,tb-size=${TRANSLATION_CACHE_MIB}`, '-cpu', 'Nehalem']),
    ...[
      '-kernel',
      '/mnt/kernel',
      '-initrd',
      '/mnt/initrd',
      '-append',
      await kernelArguments({ emulated: !kvm, reboot: 't' }),
    ],
    ...['-global', 'virtio-mmio.force-legacy=false', '-device', 'virtio-balloon-device,free-page-reporting=on'],
    ...drive('image', 'file=/mnt/image,readonly=on,file.locking=off'),
    ...drive('disk', `file=/mnt/disk/${VM_DISK},discard=unmap,werror=report`),
    ...drive(
      'volume',
      `file=/mnt/volume,file.locking=off,${hasVolume ? 'discard=unmap,werror=report' : 'readonly=on'}`,
    ),
    ...[
      '-netdev',
      `user,id=net,ipv6=off,net=${range},host=${gateway},hostfwd=tcp:127.0.0.1:${GUEST_SSH_PORT}-${guest}:${GUEST_SSH_PORT}`,
    ],
    ...['-device', `virtio-net-device,netdev=net,mac=${mac}`],
    ...['-chardev', 'pipe,id=qmp,path=/mnt/pipes/qmp', '-mon', 'chardev=qmp,mode=control'],
    ...(mode === 'boot' ? [] : memory),
    ...(restoring ? ['-incoming', 'defer'] : []),
  ];
}
