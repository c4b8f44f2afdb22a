import { chmod, mkdir, readdir } from 'node:fs/promises';
import { exists, removeTree } from '../../lib/files.js';
import { runInCell } from './cell.js';

/** What root needs to make and move files for other users. */
export const FILE_CAPABILITIES = ['CHOWN', 'DAC_OVERRIDE', 'FOWNER', 'FSETID', 'SETFCAP'];

export function capabilities(names: string[]): string[] {
  return ['--cap-drop', 'ALL', ...names.flatMap((name) => ['--cap-add', `CAP_${name}`])];
}

interface JailOptions {
  /** The names of the cell's mounts that the command may read, and write. */
  read?: string[];
  write?: string[];
  allow?: string[];
  /** More arguments for bubblewrap. */
  more?: string[];
  /** The folder whose programs it runs, if not the host's. */
  system?: string;
}

/** A command prefix for use in a cell. Of the host's files it leaves only the programs, and the named mounts. */
export function jail({ read = [], write = [], allow = [], more = [], system = '' }: JailOptions): string[] {
  const programs = [
    '/usr',
    '/bin',
    '/sbin',
    '/lib',
    '/lib64',
    '/etc/ld.so.cache',
    '/etc/alternatives',
    '/etc/mke2fs.conf',
  ];
  return [
    ...[
      'bwrap',
      '--unshare-pid',
      '--die-with-parent',
      '--new-session',
      '--proc',
      '/proc',
      '--dev',
      '/dev',
      '--tmpfs',
      '/tmp',
    ],
    ...programs.flatMap((path) => ['--ro-bind-try', system + path, path]),
    ...read.flatMap((name) => ['--ro-bind', `/mnt/${name}`, `/mnt/${name}`]),
    ...write.flatMap((name) => ['--bind', `/mnt/${name}`, `/mnt/${name}`]),
    ...[...capabilities(allow), '--chdir', '/', ...more, '--'],
  ];
}

/** A folder that a cell can write in. Its parent must be private to the server. */
export async function makeOpenFolder(path: string): Promise<string> {
  await mkdir(path, { recursive: true, mode: 0o700 });
  await chmod(path, 0o777);
  return path;
}

/** Removes a folder made by `makeOpenFolder`. What a cell wrote there belongs to ids that only a cell can act as. */
export async function removeOpenFolder(path: string): Promise<void> {
  if (!(await exists(path))) return;
  if ((await readdir(path, { withFileTypes: true })).some((entry) => entry.isDirectory())) {
    // Whatever it may not remove is the server's own, and goes next.
    const script = 'find /mnt/folder -mindepth 1 -delete 2>/dev/null || true';
    const command = [...jail({ write: ['folder'], allow: FILE_CAPABILITIES }), 'sh', '-c', script];
    await runInCell({ mounts: { folder: path }, command });
  }
  await removeTree(path);
}
