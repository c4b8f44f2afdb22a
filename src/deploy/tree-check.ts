import { LRUCache } from 'lru-cache';
import type { ObjectReader } from '../git/object-reader.js';
import { BerthError } from '../lib/errors.js';
import type { Limits } from '../lib/limits.js';
import { quoted } from '../lib/text.js';
import { tooDeep, tooMany } from './over-limit.js';

/** No file system allows a longer name, so only a hand-crafted tree can have one. */
const MAX_NAME_LENGTH = 255;

interface Shape {
  files: number;
  folders: number;
  depth: number;
}

/** Throws if a git tree exceeds the limits on files, folders or depth. */
export type TreeCheck = (reader: ObjectReader, tree: string) => Promise<void>;

/**
 * Creates a tree check that caches its counts by tree id. A push then reads only the folders that it changed, and a
 * tiny tree that repeats one folder a billion times is counted without being walked.
 */
export function createTreeCheck({ limits }: { limits: Limits }): TreeCheck {
  const known = new LRUCache<string, Shape>({ max: 50_000 });

  /**
   * Lists one folder, and drops the names. Each level of a deep tree could otherwise hold megabytes of them in memory.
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

  /** Counts a tree recursively. `ancestorFolders` is the number of folders listed on the way down to it. */
  async function measure(reader: ObjectReader, oid: string, level: number, above: number): Promise<Shape> {
    if (level > limits.depth) throw tooDeep(limits.depth);
    const { files, folders } = await list(reader, oid);
    const shape = { files, folders: folders.length, depth: 0 };
    const check = (): void => {
      if (shape.files > limits.files) throw tooMany('file', limits.files);
      if (above + shape.folders > limits.files) throw tooMany('folder', limits.files);
    };
    check();
    for (const folder of folders) {
      const inner = known.get(folder) ?? (await measure(reader, folder, level + 1, above + folders.length));
      shape.files += inner.files;
      shape.folders += inner.folders;
      shape.depth = Math.max(shape.depth, inner.depth + 1);
      check();
    }
    if (shape.depth > limits.depth) throw tooDeep(limits.depth);
    known.set(oid, shape);
    return shape;
  }

  return async (reader, tree) => {
    if (!known.has(tree)) await measure(reader, tree, 0, 0);
  };
}
