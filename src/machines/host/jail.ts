import { chmod, mkdir, readdir } from 'node:fs/promises';
import { exists, removeTree } from '../../lib/fs/files.js';
import { runInNamespaces } from './namespaced-process.js';

/** The capabilities that root needs to create and move files on behalf of other users. */
export const FILE_CAPABILITIES = ['CHOWN', 'DAC_OVERRIDE', 'FOWNER', 'FSETID', 'SETFCAP'];

/** Returns the bubblewrap arguments that drop every capability except `names`. */
export function capabilityArgs(names: string[]): string[] {
  return ['--cap-drop', 'ALL', ...names.flatMap((name) => ['--cap-add', `CAP_${name}`])];
}

interface JailOptions {
  /**
   * The names of the mounts, from the namespaced process's `mounts` option, that the command may only read. `write`
   * lists those that it may also change.
   */
  read?: string[];
  write?: string[];
  /** The capabilities to keep. */
  allow?: string[];
  /** More arguments for bubblewrap. */
  extraArgs?: string[];
  /** The root folder to take programs from. The default is the host's. */
  system?: string;
}

/**
 * Returns a bubblewrap command prefix for use in a namespaced process. The command sees only the host's programs and
 * the named mounts.
 */
export function jailCommand({ read = [], write = [], allow = [], extraArgs = [], system = '' }: JailOptions): string[] {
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
    ...[...capabilityArgs(allow), '--chdir', '/', ...extraArgs, '--'],
  ];
}

/** Creates a world-writable folder that a namespaced process can write in. Its parent must be private to the server. */
export async function createSharedFolder(path: string): Promise<string> {
  await mkdir(path, { recursive: true, mode: 0o700 });
  await chmod(path, 0o777);
  return path;
}

/**
 * Removes a folder made by `createSharedFolder`. Its contents belong to subordinate ids, so a namespaced process has to
 * delete them.
 */
export async function removeSharedFolder(path: string): Promise<void> {
  if (!(await exists(path))) return;
  if ((await readdir(path, { withFileTypes: true })).some((entry) => entry.isDirectory())) {
    // Errors are ignored. Whatever this script cannot delete belongs to the server's user, so `removeTree` below can
    // delete it.
    const script = 'find /mnt/folder -mindepth 1 -delete 2>/dev/null || true';
    const command = [...jailCommand({ write: ['folder'], allow: FILE_CAPABILITIES }), 'sh', '-c', script];
    await runInNamespaces({ mounts: { folder: path }, command });
  }
  await removeTree(path);
}
