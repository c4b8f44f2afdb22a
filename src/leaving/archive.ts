/* An export is a plain tar with one top folder, whose last file is SHA256SUMS. */
import { createHash } from 'node:crypto';
import { open } from 'node:fs/promises';
import { TAR_BLOCK, tarEnd, tarHeader, tarPadding } from '../lib/tar.js';

const TOP = 'berth-export';
const CHUNK_BYTES = 2 ** 18;

export interface Item {
  path: string;
  /** The file that has its bytes, and that may be removed once the next item is asked for. A folder has none. */
  from?: string;
}

async function* entries(items: AsyncIterable<Item>): AsyncGenerator<Buffer> {
  const mtime = new Date();
  const folder = (path: string): Buffer[] => tarHeader({ path: `${path}/`, type: 'Directory', mode: 0o700, mtime });
  const file = (path: string, size: number): Buffer[] =>
    tarHeader({ path: `${TOP}/${path}`, type: 'File', mode: 0o600, size, mtime });
  let sums = '';

  for await (const { path, from } of items) {
    // Not before now, so that an export that cannot begin has sent nothing.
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
 * Tar says nothing of an archive that ends between two files, which is just where a failure or a crash would end this
 * one. So the output runs one block behind, and whatever is cut off ends inside a file.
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
