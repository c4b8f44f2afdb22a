import { mkdir, readdir, stat } from 'node:fs/promises';
import { join } from 'node:path';
import { exists, ifPresent, removeTree, syncPath, writeDurably, writeMarkerFile } from '../../lib/fs/files.js';
import { clearQuarantines, isIdleSince } from './crash-cleanup.js';
import type { Git } from './git.js';

const REMOVAL_MARKER = 'doomed';
const ABANDONED_MS = 3_600_000;
/** A margin for file timestamps, which are coarser than the clock. */
const SLACK_MS = 2000;

/**
 * The git config of each repository. Format version 0 means SHA-1 objects and plain ref files, even if a later git has
 * other defaults. loose-objects.ts relies on that.
 */
const CONFIG = '[core]\n\trepositoryformatversion = 0\n\tbare = true\n';

/**
 * Manages the bare git repositories, one for each app. They are named by app id, so that renaming an app does not move
 * any files.
 */
export interface Repositories {
  path(id: string): string;
  create(id: string): Promise<void>;
  /**
   * Marks a repository for removal. Call this before deleting the app's row, so that `sweep` can finish the job after a
   * crash.
   */
  markForRemoval(id: string): Promise<void>;
  remove(id: string): Promise<void>;
  /**
   * Makes a push survive a power cut, by syncing the folders changed since `time`. Git syncs its files, but not the
   * folders that it renames them in.
   */
  sync(id: string, time: number): Promise<void>;
  /**
   * Removes what crashes left behind. `knownIds` holds the ids of the apps in the database. Being absent from it is not
   * enough reason to remove a repository, because the database could be the wrong one: the repository must also be
   * marked for removal or have no refs.
   */
  sweep(knownIds: Set<string>): Promise<void>;
  /** Sets the branch that a clone checks out. */
  setHead(id: string, branch: string): Promise<void>;
  branches(id: string): Promise<string[]>;
  /** Repacks if needed, and resolves to the size on disk. This is safe during pushes and reads. */
  repack(id: string, signal: AbortSignal): Promise<number>;
}

export async function initRepository(path: string): Promise<void> {
  await Promise.all(['objects/pack', 'refs/heads'].map((sub) => mkdir(join(path, sub), { recursive: true })));
  await Promise.all([
    ...['objects', 'refs'].map((sub) => syncPath(join(path, sub))),
    writeDurably(join(path, 'config'), CONFIG),
    writeDurably(join(path, 'HEAD'), 'ref: refs/heads/main\n'),
  ]);
}

export async function openRepositories({ storage, git }: { storage: string; git: Git }): Promise<Repositories> {
  const root = join(storage, 'repositories');
  await mkdir(root, { recursive: true, mode: 0o700 });
  const path = (id: string): string => join(root, `${id}.git`);

  async function isUnwanted(id: string): Promise<boolean> {
    if (await exists(join(path(id), REMOVAL_MARKER))) return true;
    const refs = (await ifPresent(readdir(join(path(id), 'refs'), { recursive: true, withFileTypes: true }))) ?? [];
    return !refs.some((each) => each.isFile()) && !(await exists(join(path(id), 'packed-refs')));
  }

  return {
    path,
    markForRemoval: (id) => writeMarkerFile(path(id), REMOVAL_MARKER),
    async sync(id, time) {
      const foldersIn = async (folder: string, recursive: boolean): Promise<string[]> => {
        const entries = await readdir(join(path(id), folder), { recursive, withFileTypes: true });
        return [
          join(path(id), folder),
          ...entries.filter((each) => each.isDirectory()).map((each) => join(each.parentPath, each.name)),
        ];
      };
      const folders = [path(id), ...(await Promise.all([foldersIn('objects', false), foldersIn('refs', true)])).flat()];
      await Promise.all(
        folders.map((folder) =>
          ifPresent(stat(folder).then(({ mtimeMs }) => (mtimeMs > time - SLACK_MS ? syncPath(folder) : undefined))),
        ),
      );
    },
    async sweep(knownIds) {
      const cutoff = Date.now() - ABANDONED_MS;
      for (const id of (await readdir(root)).flatMap((name) => /^([\w-]{36})\.git$/.exec(name)?.[1] ?? [])) {
        if (knownIds.has(id)) await clearQuarantines(path(id), cutoff);
        else if ((await isUnwanted(id)) && (await isIdleSince(path(id), cutoff))) await removeTree(path(id));
      }
    },
    async create(id) {
      await initRepository(path(id));
      await syncPath(root);
    },
    remove: (id) => removeTree(path(id)),
    setHead: (id, branch) => writeDurably(join(path(id), 'HEAD'), `ref: refs/heads/${branch}\n`),
    async branches(id) {
      const listed = await git.run(path(id), ['for-each-ref', '--format=%(refname:lstrip=2)', 'refs/heads']);
      return listed.split('\n').filter(Boolean);
    },
    async repack(id, signal) {
      await git.run(path(id), ['gc', '--auto', '--quiet'], { signal });
      const counts = await git.run(path(id), ['count-objects', '-v'], { signal });
      return [...counts.matchAll(/^size(?:-pack)?: (\d+)$/gm)].reduce((sum, [, kib]) => sum + Number(kib) * 1024, 0);
    },
  };
}
