/** The format of an account export: a plain tar with one top folder, whose last file is SHA256SUMS. */
import { createHash } from 'node:crypto';
import { open } from 'node:fs/promises';
import { TAR_BLOCK, tarEnd, tarHeader, tarPadding } from '../lib/tar.js';

const TOP = 'berth-export';
const CHUNK_BYTES = 2 ** 18;

export interface Item {
  path: string;
  /**
   * The file to read the contents from, which may be removed once the next item is requested. Undefined for a folder.
   */
  from?: string;
}

async function* entries(items: AsyncIterable<Item>): AsyncGenerator<Buffer> {
  const mtime = new Date();
  const folder = (path: string): Buffer[] => tarHeader({ path: `${path}/`, type: 'Directory', mode: 0o700, mtime });
  const file = (path: string, size: number): Buffer[] =>
    tarHeader({ path: `${TOP}/${path}`, type: 'File', mode: 0o600, size, mtime });
  let sums = '';

  for await (const { path, from } of items) {
    // Write the top folder only once the first item is ready, so that an export that fails to start has sent nothing.
    if (sums === '') yield* folder(TOP);
    if (from === undefined) {
      yield* folder(`${TOP}/${path}`);
      continue;
    }
    const source = await open(from);
    try {
      const [{ size }, digest] = [await source.stat(), createHash('sha256')];
      yield* file(path, size);
      for await (const chunk of source.createReadStream({ highWaterMark: CHUNK_BYTES, autoClose: false })) {
        digest.update(chunk);
        yield chunk;
      }
      yield tarPadding(size);
      sums += `${digest.digest('hex')}  ${path}\n`;
    } finally {
      await source.close();
    }
  }
  const last = Buffer.from(sums);
  yield Buffer.concat([...file('SHA256SUMS', last.length), last, tarPadding(last.length), tarEnd()]);
}

/**
 * Streams `items` as a tar.
 *
 * tar reports no error for an archive that ends between two files, which is exactly where a failure or crash would cut
 * this one. So the last block is always held back, and a truncated export ends inside a file.
 */
export async function* archiveOf(items: AsyncIterable<Item>): AsyncGenerator<Buffer> {
  let held: Buffer = Buffer.alloc(0);
  for await (const chunk of entries(items)) {
    const all = Buffer.concat([held, chunk]);
    held = all.subarray(-TAR_BLOCK);
    if (all.length > TAR_BLOCK) yield all.subarray(0, -TAR_BLOCK);
  }
  yield held;
}
