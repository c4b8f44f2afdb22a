/*
 * A backup is a tar. A member whose size is not known ahead is cut into entries NAME, NAME~1, NAME~2 and so on, so that
 * nothing is spooled. The last entry is the SHA-256 of all the members' names and bytes.
 */
import { createHash } from 'node:crypto';
import { buffer } from 'node:stream/consumers';
import { Header } from 'tar';
import { type ArchiveItem, readArchive } from '../deploy/archive.js';
import { BerthError } from '../lib/errors.js';
import type { Limits } from '../lib/limits.js';

const PART_BYTES = 8 * 2 ** 20;
const BLOCK = 512;
const CHECKSUM = 'sha256';

export interface Member {
  /** Up to 90 characters. */
  name: string;
  chunks: AsyncIterable<Buffer> | Buffer[];
}

export function damaged(why: string): BerthError {
  return new BerthError({
    code: 'bad_backup',
    message: `That is not a whole backup: ${why}.`,
    fix: 'Use another copy of it.',
  });
}

function entry(path: string, parts: Buffer[], size: number): Buffer {
  const header = Buffer.alloc(BLOCK);
  new Header({ path, size, mode: 0o600, mtime: new Date(), type: 'File' }).encode(header);
  return Buffer.concat([header, ...parts, Buffer.alloc((BLOCK - (size % BLOCK)) % BLOCK)]);
}

export async function* pack(members: AsyncIterable<Member>): AsyncGenerator<Buffer> {
  const digest = createHash('sha256');
  for await (const { name, chunks } of members) {
    let [held, size, part] = [[] as Buffer[], 0, 0];
    digest.update(`${name}\0`);
    for await (const chunk of chunks) {
      if (size >= PART_BYTES) {
        yield entry(part > 0 ? `${name}~${part}` : name, held, size);
        [held, size, part] = [[], 0, part + 1];
      }
      digest.update(chunk);
      held.push(chunk);
      size += chunk.length;
    }
    yield entry(part > 0 ? `${name}~${part}` : name, held, size);
  }
  yield entry(CHECKSUM, [Buffer.from(digest.digest('hex'))], 64);
  yield Buffer.alloc(2 * BLOCK);
}

/** Read each member to its end before asking for the next. It ends without an error only if the checksum is right. */
export async function* unpack(input: AsyncIterable<Buffer>, limits: Limits): AsyncGenerator<Member> {
  const any = Number.POSITIVE_INFINITY;
  const items = readArchive(input, { ...limits, push: any, site: any, files: any });
  const digest = createHash('sha256');
  let next: (Extract<ArchiveItem, { kind: 'file' }> & { name: string }) | undefined;

  async function advance(): Promise<void> {
    const { value } = await items.next();
    next = value?.kind === 'file' ? { ...value, name: value.path.join('/') } : undefined;
  }

  async function* chunksOf(name: string): AsyncGenerator<Buffer> {
    digest.update(`${name}\0`);
    for (let part = 0; next?.name === (part > 0 ? `${name}~${part}` : name); part++) {
      for await (const chunk of next.chunks) {
        digest.update(chunk);
        yield chunk;
      }
      await advance();
    }
  }

  await advance();
  while (next && next.name !== CHECKSUM) {
    const before = next;
    yield { name: next.name, chunks: chunksOf(next.name) };
    if (next === before) throw new Error(`the member ${before.name} was not read`);
  }
  if (!next || `${await buffer(next.chunks)}` !== digest.digest('hex'))
    throw damaged('its checksum is wrong or missing');
}
