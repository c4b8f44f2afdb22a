import { join } from 'node:path';
import { withFileLock } from '../../lib/fs/file-lock.js';
import { exists, ifPresent, removeTree, syncPath } from '../../lib/fs/files.js';
import { removeCgroups } from './cgroup.js';
import { createSharedFolder, FILE_CAPABILITIES, jailCommand, removeSharedFolder } from './jail.js';
import { runInNamespaces } from './namespaced-process.js';

/**
 * The private folders of machines, snapshots or volumes, one for each id. On this host, the disk is in the subfolder
 * `disk`.
 */
export interface DiskFolders {
  root: string;
  path(id: string): string;
  /** Creates the folder unless it exists, and resolves to its path. */
  create(id: string): Promise<string>;
  has(id: string): Promise<boolean>;
  /**
   * Copies a disk into a folder that has none. It uses reflinks where the file system supports them, and keeps files
   * sparse.
   */
  copyDisk(from: string, to: string, signal: AbortSignal): Promise<void>;
  /** Returns the space that a disk actually occupies on the host. */
  usedMib(id: string): Promise<number>;
  /** Waits for any machine that still runs from the folder to exit, then removes the folder. */
  remove(id: string): Promise<void>;
}

/** Copies the disk that is stored in the folder `from` into the folder `to`. */
export async function copyDisk(from: string, to: string, signal?: AbortSignal): Promise<void> {
  // Skip a sandbox's `work` folder, which is overlayfs scratch space. Ignore "No such file" errors, because a running
  // sandbox can delete files during the copy.
  const script = `cd /mnt/from
        for part in *; do
          [ "$part" = work ] || [ ! -e "$part" ] || cp -a --reflink=auto "$part" /mnt/to 2>/tmp/errors ||
            ! grep -v 'No such file' /tmp/errors >&2 || exit 1
        done
        sync -f /mnt/to`;
  const command = [...jailCommand({ read: ['from'], write: ['to'], allow: FILE_CAPABILITIES }), 'sh', '-ec', script];
  await runInNamespaces({ mounts: { from: join(from, 'disk'), to: join(to, 'disk') }, command, signal });
}

export function createDiskFolders({ data, kind = 'machines' }: { data: string; kind?: string }): DiskFolders {
  const root = join(data, kind);
  const path = (id: string): string => join(root, id);
  const disk = (id: string): string => join(path(id), 'disk');

  return {
    root,
    path,
    has: (id) => exists(disk(id)),
    async create(id) {
      if (await exists(disk(id))) return path(id);
      await createSharedFolder(disk(id));
      await Promise.all([path(id), root].map(syncPath));
      return path(id);
    },
    copyDisk: (from, to, signal) => copyDisk(path(from), path(to), signal),
    async usedMib(id) {
      if (!(await exists(disk(id)))) return 0;
      const command = [
        ...jailCommand({ read: ['disk'], allow: FILE_CAPABILITIES }),
        'sh',
        '-c',
        'du -sm /mnt/disk 2>/dev/null || true',
      ];
      return Number.parseInt(await runInNamespaces({ mounts: { disk: disk(id) }, command }), 10) || 0;
    },
    async remove(id) {
      if (await exists(path(id))) {
        await withFileLock(join(path(id), 'lock'), undefined, () => removeSharedFolder(disk(id)));
        await Promise.all([removeTree(path(id)), removeCgroups(id)]);
      }
      // The caller deletes the database row next. Sync first, so that a power cut cannot bring the folder back without
      // its row.
      await ifPresent(syncPath(root));
    },
  };
}
