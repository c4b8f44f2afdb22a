import { waitForSuccess } from '../../lib/process/child-process.js';
import type { Git, GitOptions } from './git.js';

export interface GitObject {
  oid: string;
  type: string;
  size: number;
  /** Streams the content. Call either this or `content`, once, before the next `open`. Unread content is skipped. */
  chunks(): AsyncGenerator<Buffer>;
  content(): Promise<Buffer>;
}

/** Reads objects through one `git cat-file --batch` process, whose memory use does not depend on the size of a pack. */
export interface CatFile {
  open(name: string): Promise<GitObject | undefined>;
  /** Asks git for objects ahead of time. They must then be opened in the same order, although some may be left out. */
  prefetch(names: string[]): void;
  close(): void;
}

export function startCatFile(git: Git, repository: string, options: GitOptions): CatFile {
  const child = git.spawn(repository, ['cat-file', '--batch'], options);
  const done = waitForSuccess(child);
  const output: AsyncIterator<Buffer> = child.stdout[Symbol.asyncIterator]();
  let buffered: Buffer = Buffer.alloc(0);
  /** The unread bytes of the current object, including the newline that git puts after it. */
  let unread = 0;
  const requested: string[] = [];

  async function fill(): Promise<void> {
    const read = await output.next();
    if (read.done) throw await done.then(() => new Error('git cat-file ended early'));
    buffered = buffered.length > 0 ? Buffer.concat([buffered, read.value]) : read.value;
  }

  async function take(maxBytes: number): Promise<Buffer> {
    if (buffered.length === 0) await fill();
    const chunk = buffered.subarray(0, maxBytes);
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

  function prefetch(names: string[]): void {
    requested.push(...names);
    child.stdin.write(names.map((name) => `${name}\n`).join(''));
  }

  async function open(name: string): Promise<GitObject | undefined> {
    if (!requested.includes(name)) prefetch([name]);
    while (requested.shift() !== name) await readNextObject();
    return readNextObject();
  }

  async function readNextObject(): Promise<GitObject | undefined> {
    while (unread > 0) await take(unread);
    while (!buffered.includes(0x0a)) await fill();
    const header = buffered.toString('latin1', 0, buffered.indexOf(0x0a));
    buffered = buffered.subarray(header.length + 1);
    const [, oid, type, size] = /^([0-9a-f]{40}) (\w+) (\d+)$/.exec(header) ?? [];
    if (!oid || !type) return undefined;
    unread = Number(size) + 1;
    return { oid, type, size: Number(size), chunks, content };
  }

  return {
    open,
    prefetch,
    close() {
      child.kill();
      child.stdout.destroy();
    },
  };
}
