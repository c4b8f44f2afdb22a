/*
 * A backup is a tar. A member whose size is not known ahead is cut into entries NAME, NAME~1, NAME~2 and so on, so that
 * nothing is spooled. The last entry is the SHA-256 of all the members' names and bytes.
 */
import { createHash } from 'node:crypto';
import { buffer } from 'node:stream/consumers';
import { type ArchiveItem, readArchive } from '../deploy/archive.js';
import { BerthError, errorCode } from '../lib/errors.js';
import type { Limits } from '../lib/limits.js';
import { tarEnd, tarHeader, tarPadding } from '../lib/tar.js';

const PART_BYTES = 8 * 2 ** 20;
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
  const header = tarHeader({ path, size, mode: 0o600, mtime: new Date(), type: 'File' });
  return Buffer.concat([...header, ...parts, tarPadding(size)]);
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
  yield tarEnd();
}

/** Asking for the next member skips what is left of the last. It ends without an error only if the checksum is right. */
export async function* unpack(input: AsyncIterable<Buffer>, limits: Limits): AsyncGenerator<Member> {
  const any = Number.POSITIVE_INFINITY;
  const items = readArchive(input, { ...limits, push: any, site: any, files: any });
  const digest = createHash('sha256');
  let next: (Extract<ArchiveItem, { kind: 'file' }> & { name: string }) | undefined;

  let broken: unknown;

  /** The error is remembered, since whoever reads a member may take it for a fault of that member alone. */
  function fail(error: unknown): never {
    broken ??= errorCode(error) === 'bad_archive' ? damaged('it is cut short or damaged, or is not a tar') : error;
    throw broken;
  }

  async function advance(): Promise<void> {
    const { value } = await items.next().catch(fail);
    next = value?.kind === 'file' ? { ...value, name: value.path.join('/') } : undefined;
  }

  async function* chunksOf(name: string): AsyncGenerator<Buffer> {
    digest.update(`${name}\0`);
    try {
      for (let part = 0; next?.name === (part > 0 ? `${name}~${part}` : name); part++) {
        for await (const chunk of next.chunks) {
          digest.update(chunk);
          yield chunk;
        }
        await advance();
      }
    } catch (error) {
      fail(error);
    }
  }

  await advance();
  while (next && next.name !== CHECKSUM) {
    const chunks = chunksOf(next.name);
    // With no `return`, a reader that gives up does not close it.
    yield { name: next.name, chunks: { [Symbol.asyncIterator]: () => ({ next: () => chunks.next() }) } };
    while (!(await chunks.next()).done);
    if (broken) throw broken;
  }
  if (!next || `${await buffer(next.chunks).catch(fail)}` !== digest.digest('hex'))
    throw damaged('its checksum is wrong or missing');
  // Reading to the end checks a gzip's own checksum, and spares the writer of a pipe a broken one.
  await advance();
  if (next) throw damaged('it goes on after its checksum');
}
