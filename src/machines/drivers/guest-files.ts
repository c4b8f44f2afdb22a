import { createHash } from 'node:crypto';
import { readdirSync, readFileSync } from 'node:fs';
import { chmod, mkdir, readFile, stat, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { ifPresent, packagePath, removeTree } from '../../lib/fs/files.js';
import { runTool } from '../../lib/process/child-process.js';
import { jailCommand } from '../host/jail.js';
import { runInNamespaces } from '../host/namespaced-process.js';
import type { ImageStore } from '../images/image-store.js';
import type { MachineSpec } from './driver.js';

/** The name and content of each script that runs inside a guest. */
export const GUEST_SCRIPTS = readdirSync(packagePath('templates/guest')).map(
  (name) => [name, readFileSync(packagePath('templates/guest', name))] as const,
);

/**
 * Identifies this version of the guest scripts. The scripts ship with Berth instead of with a machine's image, so after
 * an upgrade every machine gets the new ones when it next starts.
 */
export const GUEST_SCRIPTS_HASH = createHash('sha256').update(GUEST_SCRIPTS.flat().join()).digest('hex').slice(0, 12);

/**
 * Returns a cached folder with two entries: `scripts`, which holds the guest scripts, and `initrd`, which is a copy of
 * the boot image's initrd with those scripts added.
 */
export function prepareGuestFiles(images: ImageStore, bootImage: string): Promise<string> {
  return images.derived(bootImage, `guest-${GUEST_SCRIPTS_HASH}`, async (folder) => {
    const added = join(folder, 'added');
    for (const scripts of [join(folder, 'scripts'), join(added, '.berth/scripts')]) {
      await mkdir(scripts, { recursive: true });
      for (const [name, content] of GUEST_SCRIPTS) await writeFile(join(scripts, name), content);
    }
    await runTool('chmod', ['-R', 'a+rx', '.'], { cwd: folder });
    // The kernel unpacks concatenated cpio archives, so the scripts can simply be appended.
    const script = 'cat "$1" >../initrd; find . -mindepth 1 | cpio -o -H newc -R 0:0 --quiet >>../initrd; sync -f .';
    await runTool('sh', ['-ec', script, 'sh', await images.bootFile(bootImage, 'initrd')], { cwd: added });
    await chmod(join(folder, 'initrd'), 0o644);
    await removeTree(added);
  });
}

/**
 * The file name of a microVM's writable disk, a sparse ext4 file system that the guest layers over its read-only image.
 * The host never mounts or parses it.
 */
export const VM_DISK = 'disk.ext4';

async function prepareVmDisk(folder: string, diskMib: number): Promise<void> {
  const disk = join(folder, 'disk');
  if (((await ifPresent(stat(join(disk, VM_DISK))))?.size ?? 0) >= diskMib * 2 ** 20) return;
  // With meta_bg the file system can grow while mounted, by any amount and with a small journal.
  const script = `cd /mnt/disk
    if [ ! -e ${VM_DISK} ]; then
      mke2fs -q -F -t ext4 -b 4096 -m 0 -O meta_bg,^resize_inode -J size=16 -E lazy_itable_init,lazy_journal_init new $1M
      mv new ${VM_DISK}
    fi
    truncate -s ">$1M" ${VM_DISK}
    sync ${VM_DISK} .`;
  await runInNamespaces({
    mounts: { disk },
    command: [...jailCommand({ write: ['disk'] }), 'sh', '-ec', script, 'sh', `${diskMib}`],
  });
}

/** Creates or grows a machine's disk and its volume. */
export async function prepareVmDisks({ folder, diskMib, volume }: MachineSpec): Promise<void> {
  await Promise.all([prepareVmDisk(folder, diskMib), volume && prepareVmDisk(volume.folder, volume.sizeMib)]);
}

/**
 * Returns the guest kernel's command line. `reboot` selects how the guest resets the machine: through the keyboard
 * controller ('k') or with a triple fault ('t'). The hypervisor exits when it sees the reset.
 */
export async function kernelArguments({ emulated, reboot }: { emulated: boolean; reboot: 'k' | 't' }): Promise<string> {
  const common = `console=ttyS0 quiet panic=-1 reboot=${reboot} rdinit=/.berth/scripts/vm-init init_on_alloc=0`;
  if (!emulated) return common;
  // Under emulation the kernel's TSC calibration sometimes fails and hangs the boot, so it is given the frequency.
  const mhz = Number(/^cpu MHz\s*: ([\d.]+)/m.exec(await readFile('/proc/cpuinfo', 'utf8'))?.[1] ?? 2000);
  return `${common} tsc=reliable no_timer_check tsc_early_khz=${Math.round(mhz * 1000)} mitigations=off cryptomgr.notests`;
}
