import { LRUCache } from 'lru-cache';
import type { ObjectReader } from '../git/object-reader.js';
import { BerthError } from '../lib/errors.js';
import type { Limits } from '../lib/limits.js';
import { count } from '../lib/units.js';

interface Shape {
  files: number;
  folders: number;
  depth: number;
}

/** Throws if a git tree is past the limits on files, folders or depth. */
export type TreeCheck = (reader: ObjectReader, tree: string) => Promise<void>;

export function tooMany(noun: 'file' | 'folder', limit: number): BerthError {
  return new BerthError({
    code: 'limit',
    message: `There are more than ${count(limit, noun)}, which is the limit.`,
    fix: 'Leave out what the site does not need, such as node_modules, or ask the operator to raise BERTH_LIMIT_FILES.',
  });
}

export function tooDeep(limit: number): BerthError {
  const message = `Folders are nested more than ${limit} deep, which is the limit.`;
  return new BerthError({ code: 'limit', message, fix: 'Flatten them, and try again.' });
}

/**
 * Shapes are remembered by tree id. So a push reads only the folders it changed, and a tiny tree that repeats one
 * folder a billion times is counted without being walked.
 */
export function createTreeCheck({ limits }: { limits: Limits }): TreeCheck {
  const known = new LRUCache<string, Shape>({ max: 50_000 });

  async function measure(reader: ObjectReader, oid: string, level: number): Promise<Shape> {
    if (level > limits.depth) throw tooDeep(limits.depth);
    const shape = { files: 0, folders: 0, depth: 0 };
    for (const item of await reader.tree(oid)) {
      if (item.kind === 'folder') {
        const inner = known.get(item.oid) ?? (await measure(reader, item.oid, level + 1));
        shape.files += inner.files;
        shape.folders += inner.folders + 1;
        shape.depth = Math.max(shape.depth, inner.depth + 1);
      } else shape.files++;
      if (shape.files > limits.files) throw tooMany('file', limits.files);
      if (shape.folders > limits.files) throw tooMany('folder', limits.files);
    }
    if (shape.depth > limits.depth) throw tooDeep(limits.depth);
    known.set(oid, shape);
    return shape;
  }

  return async (reader, tree) => {
    if (!known.has(tree)) await measure(reader, tree, 0);
  };
}
