import { LRUCache } from 'lru-cache';
import type { Limits } from '../../config/limits.js';
import { nestedTooDeepError, tooManyEntriesError } from '../../core/quotas/limit-errors.js';
import { BerthError } from '../../lib/errors.js';
import { quoted } from '../../lib/text/strings.js';
import type { ObjectReader } from '../../storage/git/object-reader.js';

/** No file system allows a longer name, so only a hand-crafted tree can have one. */
const MAX_NAME_LENGTH = 255;

interface TreeStats {
  files: number;
  folders: number;
  depth: number;
}

/** Throws if a git tree exceeds the limits on files, folders or depth. */
export type TreeCheck = (reader: ObjectReader, tree: string) => Promise<void>;

/**
 * Creates a tree check that caches its counts by git tree id, so a push reads only the folders that it changed. The
 * cache also defeats a git bomb: a tiny tree that repeats one folder a billion times is counted without walking each
 * copy.
 */
export function createTreeCheck({ limits }: { limits: Limits }): TreeCheck {
  const statsByTree = new LRUCache<string, TreeStats>({ max: 50_000 });

  /**
   * Returns one folder's file count and the ids of its subfolders. The names are not kept, because the recursion could
   * otherwise hold megabytes of them at each level of a deep tree.
   */
  async function list(reader: ObjectReader, oid: string): Promise<{ files: number; folders: string[] }> {
    const items = await reader.tree(oid);
    const long = items.find(({ name }) => name.length > MAX_NAME_LENGTH);
    if (long) {
      const message = `The name ${quoted(long.name)} is longer than ${MAX_NAME_LENGTH} characters.`;
      throw new BerthError({ code: 'limit', message, fix: 'Shorten it, and try again.' });
    }
    const folders = items.filter(({ kind }) => kind === 'folder').map((item) => item.oid);
    return { files: items.length - folders.length, folders };
  }

  /**
   * Counts a tree's files, folders and depth, and throws if they exceed a limit. `ancestorFolders` is the number of
   * folders already listed at higher levels, which also count towards the limit.
   */
  async function measure(
    reader: ObjectReader,
    oid: string,
    level: number,
    ancestorFolders: number,
  ): Promise<TreeStats> {
    if (level > limits.depth) throw nestedTooDeepError(limits.depth);
    const { files, folders } = await list(reader, oid);
    const stats = { files, folders: folders.length, depth: 0 };
    const check = (): void => {
      if (stats.files > limits.files) throw tooManyEntriesError('file', limits.files);
      if (ancestorFolders + stats.folders > limits.files) throw tooManyEntriesError('folder', limits.files);
    };
    check();
    for (const folder of folders) {
      const inner =
        statsByTree.get(folder) ?? (await measure(reader, folder, level + 1, ancestorFolders + folders.length));
      stats.files += inner.files;
      stats.folders += inner.folders;
      stats.depth = Math.max(stats.depth, inner.depth + 1);
      check();
    }
    if (stats.depth > limits.depth) throw nestedTooDeepError(limits.depth);
    statsByTree.set(oid, stats);
    return stats;
  }

  return async (reader, tree) => {
    if (!statsByTree.has(tree)) await measure(reader, tree, 0, 0);
  };
}
