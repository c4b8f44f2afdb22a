/* A small ext4 disk in a file, whose power can be cut. Use it in a mount namespace of your own. */
import { closeSync, ftruncateSync, mkdirSync, openSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { must, run, scratch, until } from '../support/run.js';

const BYTES = 700e6;
/** EXT4_IOC_SHUTDOWN with NOLOGFLUSH: from then on nothing reaches the disk, as if its power had gone. */
const CUT_POWER =
  'import fcntl, os, struct, sys; fcntl.ioctl(os.open(sys.argv[1], os.O_RDONLY), 0x8004587D, struct.pack("I", 2))';

export async function createDisk() {
  const folder = scratch();
  const [image, path] = [join(folder, 'disk.ext4'), join(folder, 'mounted')];
  const file = openSync(image, 'w');
  ftruncateSync(file, BYTES);
  closeSync(file);
  mkdirSync(path);
  await must(run('mkfs.ext4', ['-q', '-m', '0', '-i', '4096', image]));
  const mount = () => must(run('mount', ['-o', 'loop', image, path]));
  await mount();

  /** Unmounts the disk, and waits for the loop device, which lasts until no process in any namespace uses it. */
  async function unmount() {
    await until(async () => (await run('umount', [path])).status === 0, 'the disk to be idle');
    await until(async () => (await must(run('losetup', ['-j', image]))) === '', 'the loop device to be released');
  }

  return {
    path,
    unmount,
    cutPower: () => must(run('python3', ['-c', CUT_POWER, path])),
    restorePower: () => unmount().then(mount),
    /** Uses up all free space. fallocate fails, but keeps what it has allocated. */
    fill: () => run('fallocate', ['-l', `${BYTES}`, join(path, 'filler')]),
    empty: () => rmSync(join(path, 'filler'), { force: true }),
  };
}
