import { mkdir } from 'node:fs/promises';
import { join } from 'node:path';
import { removeTree, syncPath, writeDurably } from '../lib/files.js';
import type { Git } from './git.js';

/** Format 0 pins SHA-1 objects and plain ref files, whatever a later git prefers. */
const CONFIG = '[core]\n\trepositoryformatversion = 0\n\tbare = true\n';

/** One bare repository for each app, named by the app's id so that a rename moves nothing. */
export interface Repositories {
  path(id: string): string;
  create(id: string): Promise<void>;
  remove(id: string): Promise<void>;
  /** Sets the branch that a clone checks out. */
  setHead(id: string, branch: string): Promise<void>;
  branches(id: string): Promise<string[]>;
  /** Repacks if that is due, and resolves to the size on disk. Safe beside pushes and reads. */
  tidy(id: string, signal: AbortSignal): Promise<number>;
}

export async function initRepository(path: string): Promise<void> {
  await Promise.all(['objects/pack', 'refs/heads'].map((sub) => mkdir(join(path, sub), { recursive: true })));
  await Promise.all([
    writeDurably(join(path, 'config'), CONFIG),
    writeDurably(join(path, 'HEAD'), 'ref: refs/heads/main\n'),
  ]);
}

export async function openRepositories({ storage, git }: { storage: string; git: Git }): Promise<Repositories> {
  const root = join(storage, 'repositories');
  await mkdir(root, { recursive: true, mode: 0o700 });
  const path = (id: string): string => join(root, `${id}.git`);

  return {
    path,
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
    async tidy(id, signal) {
      await git.run(path(id), ['gc', '--auto', '--quiet'], { signal });
      const counts = await git.run(path(id), ['count-objects', '-v'], { signal });
      return [...counts.matchAll(/^size(?:-pack)?: (\d+)$/gm)].reduce((sum, [, kib]) => sum + Number(kib) * 1024, 0);
    },
  };
}
