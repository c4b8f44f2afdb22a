import { join } from 'node:path';
import { withFileLock } from '../lib/file-lock.js';
import { exists, ifPresent, removeTree, syncPath } from '../lib/files.js';
import { runInCell } from './host/cell.js';
import { removeCaps } from './host/cgroup.js';
import { FILE_CAPABILITIES, jail, makeOpenFolder, removeOpenFolder } from './host/jail.js';

/** Where machines, snapshots and volumes keep their files: a private folder for each. On this host its disk is in `disk` there. */
export interface Folders {
  root: string;
  path(id: string): string;
  /** One that is there already is left as it is. */
  create(id: string): Promise<string>;
  has(id: string): Promise<boolean>;
  /** Copies a disk into a folder that has none. It shares blocks where the file system can, and keeps holes. */
  copyDisk(from: string, to: string, signal: AbortSignal): Promise<void>;
  /** What a disk really takes up on the host. */
  usedMib(id: string): Promise<number>;
  /** Waits for whatever still runs from the folder to end, and removes it. */
  remove(id: string): Promise<void>;
}

/** As `Folders.copyDisk`, between any two such folders. */
export async function copyDisk(from: string, to: string, signal?: AbortSignal): Promise<void> {
  // A sandbox's `work` is scratch space, and files can vanish under the copy while it runs.
  const script = `cd /mnt/from
        for part in *; do
          [ "$part" = work ] || [ ! -e "$part" ] || cp -a --reflink=auto "$part" /mnt/to 2>/tmp/errors ||
            ! grep -v 'No such file' /tmp/errors >&2 || exit 1
        done
        sync -f /mnt/to`;
  const command = [...jail({ read: ['from'], write: ['to'], allow: FILE_CAPABILITIES }), 'sh', '-ec', script];
  await runInCell({ mounts: { from: join(from, 'disk'), to: join(to, 'disk') }, command, signal });
}

export function createFolders({ data, kind = 'machines' }: { data: string; kind?: string }): Folders {
  const root = join(data, kind);
  const path = (id: string): string => join(root, id);
  const disk = (id: string): string => join(path(id), 'disk');

  return {
    root,
    path,
    has: (id) => exists(disk(id)),
    async create(id) {
      if (await exists(disk(id))) return path(id);
      await makeOpenFolder(disk(id));
      await Promise.all([path(id), root].map(syncPath));
      return path(id);
    },
    copyDisk: (from, to, signal) => copyDisk(path(from), path(to), signal),
    async usedMib(id) {
      if (!(await exists(disk(id)))) return 0;
      const command = [
        ...jail({ read: ['disk'], allow: FILE_CAPABILITIES }),
        'sh',
        '-c',
        'du -sm /mnt/disk 2>/dev/null || true',
      ];
      return Number.parseInt(await runInCell({ mounts: { disk: disk(id) }, command }), 10) || 0;
    },
    async remove(id) {
      if (await exists(path(id))) {
        await withFileLock(join(path(id), 'lock'), undefined, () => removeOpenFolder(disk(id)));
        await Promise.all([removeTree(path(id)), removeCaps(id)]);
      }
      // Its row goes next, and a power cut must not bring back the folder alone.
      await ifPresent(syncPath(root));
    },
  };
}
