import { BerthError } from '../lib/errors.js';
import { finished } from '../lib/process.js';
import { formatBytes } from '../lib/units.js';
import type { Git, GitOptions } from './git.js';

/** The largest commit or folder listing that is read into memory. */
const MAX_LISTING_BYTES = 32e6;

export interface GitObject {
  oid: string;
  type: string;
  size: number;
  /** Use one of these, once, before the next `open`. Content that is left unread is skipped. */
  chunks(): AsyncGenerator<Buffer>;
  content(): Promise<Buffer>;
}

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

/** Reads objects one at a time through a single `git cat-file --batch`, whose memory does not depend on pack size. */
export interface ObjectReader {
  open(name: string): Promise<GitObject | undefined>;
  tree(oid: string): Promise<TreeItem[]>;
  /** `name` is an object id or a full ref name. */
  commit(name: string): Promise<Commit | undefined>;
}

const KINDS: Record<number, TreeItem['kind']> = { 4: 'folder', 10: 'link', 14: 'submodule' };

/** Each item of a tree object is: an octal mode, a space, a name, a zero byte, and 20 bytes of id. */
export function parseTree(content: Buffer): TreeItem[] {
  const items: TreeItem[] = [];
  for (let at = 0; at < content.length; ) {
    const space = content.indexOf(0x20, at);
    const end = content.indexOf(0, space);
    if (space < 0 || end < 0 || end + 21 > content.length) throw new Error('malformed git tree');
    const mode = Number.parseInt(content.toString('latin1', at, space), 8);
    items.push({
      kind: KINDS[mode >> 12] ?? 'file',
      executable: (mode & 0o100) !== 0,
      name: content.toString('utf8', space + 1, end),
      oid: content.toString('hex', end + 1, end + 21),
    });
    at = end + 21;
  }
  return items;
}

export async function withObjectReader<T>(
  { git, repository, ...options }: { git: Git; repository: string } & GitOptions,
  use: (reader: ObjectReader) => Promise<T>,
): Promise<T> {
  const child = git.spawn(repository, ['cat-file', '--batch'], options);
  const done = finished(child);
  const output: AsyncIterator<Buffer> = child.stdout[Symbol.asyncIterator]();
  let buffered: Buffer = Buffer.alloc(0);
  /** What remains of the current object, counting the newline that git puts after it. */
  let unread = 0;

  async function fill(): Promise<void> {
    const next = await output.next();
    if (next.done) throw await done.then(() => new Error('git cat-file ended early'));
    buffered = buffered.length > 0 ? Buffer.concat([buffered, next.value]) : next.value;
  }

  async function take(most: number): Promise<Buffer> {
    if (buffered.length === 0) await fill();
    const chunk = buffered.subarray(0, most);
    buffered = buffered.subarray(chunk.length);
    unread -= chunk.length;
    return chunk;
  }

  async function* chunks(): AsyncGenerator<Buffer> {
    while (unread > 1) yield await take(unread - 1);
  }

  async function content(): Promise<Buffer> {
    const parts: Buffer[] = [];
    while (unread > 1) parts.push(await take(unread - 1));
    return Buffer.concat(parts);
  }

  async function open(name: string): Promise<GitObject | undefined> {
    options.signal?.throwIfAborted();
    while (unread > 0) await take(unread);
    child.stdin.write(`${name}\n`);
    while (!buffered.includes(0x0a)) await fill();
    const header = buffered.toString('latin1', 0, buffered.indexOf(0x0a));
    buffered = buffered.subarray(header.length + 1);
    const [, oid, type, size] = /^([0-9a-f]{40}) (\w+) (\d+)$/.exec(header) ?? [];
    if (!oid || !type) return undefined;
    unread = Number(size) + 1;
    return { oid, type, size: Number(size), chunks, content };
  }

  function listing(object: GitObject): Promise<Buffer> {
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
      async tree(oid) {
        const object = await open(oid);
        if (object?.type !== 'tree') throw new Error(`git tree ${oid} is missing`);
        return parseTree(await listing(object));
      },
      async commit(name) {
        const object = await open(name);
        if (object?.type !== 'commit') return undefined;
        const text = (await listing(object)).toString();
        return { oid: object.oid, tree: text.slice(5, 45), subject: /\n\n(.{0,200})/u.exec(text)?.[1] ?? '' };
      },
    });
  } finally {
    child.kill();
    child.stdout.destroy();
  }
}
