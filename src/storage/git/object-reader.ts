import { startTimeSlice } from '../../lib/async/time-slice.js';
import { BerthError } from '../../lib/errors.js';
import { formatBytes } from '../../lib/text/units.js';
import { type CatFile, type GitObject, startCatFile } from './cat-file.js';
import type { Git, GitOptions } from './git.js';
import { readLooseObject } from './loose-objects.js';

/** The largest commit or folder listing that is read into memory. */
const MAX_LISTING_BYTES = 32e6;
/**
 * The most objects to read directly from disk. For more than this, `git cat-file` is quicker despite its start-up cost.
 */
const MAX_LOOSE_READS = 40;

export type { GitObject };

export interface TreeItem {
  kind: 'file' | 'folder' | 'link' | 'submodule';
  name: string;
  oid: string;
  executable: boolean;
}

export interface Commit {
  oid: string;
  tree: string;
  subject: string;
}

/** Reads git objects, one at a time. The first few small loose objects are read directly, and the rest through git. */
export interface ObjectReader {
  open(name: string): Promise<GitObject | undefined>;
  /** Hints that these objects will be opened next, in this order. */
  prefetch(oids: string[]): void;
  tree(oid: string): Promise<TreeItem[]>;
  /** Reads a commit by object id or full ref name. */
  commit(name: string): Promise<Commit | undefined>;
}

const KINDS_BY_MODE: Record<number, TreeItem['kind']> = { 4: 'folder', 10: 'link', 14: 'submodule' };

/** Parses a git tree object. Each item is an octal mode, a space, a name, a zero byte and a 20-byte id. */
export async function parseTree(content: Buffer): Promise<TreeItem[]> {
  const timeSlice = startTimeSlice();
  const items: TreeItem[] = [];
  for (let at = 0; at < content.length; ) {
    if (timeSlice.isOver()) await timeSlice.next();
    const space = content.indexOf(0x20, at);
    const end = content.indexOf(0, space);
    if (space < 0 || end < 0 || end + 21 > content.length) throw new Error('malformed git tree');
    const mode = Number.parseInt(content.toString('latin1', at, space), 8);
    items.push({
      kind: KINDS_BY_MODE[mode >> 12] ?? 'file',
      executable: (mode & 0o100) !== 0,
      name: content.toString('utf8', space + 1, end),
      oid: content.toString('hex', end + 1, end + 21),
    });
    at = end + 21;
  }
  return items;
}

interface Options extends GitOptions {
  git: Git;
  repository: string;
  /** Until pre-receive accepts them, a push's objects are in this folder within `objects`. */
  quarantine?: string;
}

/** Runs `use` with a reader for the repository, and then stops any git process that the reader started. */
export async function withObjectReader<T>(
  { git, repository, quarantine, ...options }: Options,
  use: (reader: ObjectReader) => Promise<T>,
): Promise<T> {
  const env = { ...options.env, ...(quarantine && { GIT_ALTERNATE_OBJECT_DIRECTORIES: `objects/${quarantine}` }) };
  const findLoose = async (name: string): ReturnType<typeof readLooseObject> =>
    (quarantine && (await readLooseObject(repository, name, quarantine))) || readLooseObject(repository, name);
  let catFile: CatFile | undefined;
  let looseLeft = MAX_LOOSE_READS;

  async function open(name: string): Promise<GitObject | undefined> {
    options.signal?.throwIfAborted();
    const loose = !catFile && looseLeft-- > 0 && (await findLoose(name));
    if (!loose) {
      catFile ??= startCatFile(git, repository, { ...options, env });
      return catFile.open(name);
    }
    const { oid, type, content } = loose;
    async function* chunks(): AsyncGenerator<Buffer> {
      if (content.length > 0) yield content;
    }
    return { oid, type, size: content.length, chunks, content: async () => content };
  }

  function readBounded(object: GitObject): Promise<Buffer> {
    if (object.size <= MAX_LISTING_BYTES) return object.content();
    throw new BerthError({
      code: 'too_large',
      message: `The git ${object.type} ${object.oid.slice(0, 7)} is larger than ${formatBytes(MAX_LISTING_BYTES)}.`,
      fix: 'Split that folder or shorten that commit message, and push again.',
    });
  }

  try {
    return await use({
      open,
      prefetch(oids) {
        if (oids.length > 1) catFile?.prefetch(oids);
      },
      async tree(oid) {
        const object = await open(oid);
        if (object?.type !== 'tree') throw new Error(`git tree ${oid} is missing`);
        return parseTree(await readBounded(object));
      },
      async commit(name) {
        const object = await open(name);
        if (object?.type !== 'commit') return undefined;
        const text = (await readBounded(object)).toString();
        return { oid: object.oid, tree: text.slice(5, 45), subject: /\n\n(.{0,200})/u.exec(text)?.[1] ?? '' };
      },
    });
  } finally {
    catFile?.close();
  }
}
