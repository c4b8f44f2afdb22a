/** The format of an account export: a plain tar with one top folder, whose last file is SHA256SUMS. */
import { createHash } from 'node:crypto';
import { open } from 'node:fs/promises';
import { TAR_BLOCK, tarEnd, tarHeader, tarPadding } from '../../lib/fs/tar.js';

const TOP_FOLDER = 'berth-export';
const CHUNK_BYTES = 2 ** 18;

export interface ExportItem {
  path: string;
  /**
   * The file to read the contents from, or undefined if the item is a folder. The file may be removed once the next
   * item is requested.
   */
  from?: string;
}

async function* tarChunks(items: AsyncIterable<ExportItem>): AsyncGenerator<Buffer> {
  const mtime = new Date();
  const folderHeader = (path: string): Buffer[] =>
    tarHeader({ path: `${path}/`, type: 'Directory', mode: 0o700, mtime });
  const fileHeader = (path: string, size: number): Buffer[] =>
    tarHeader({ path: `${TOP_FOLDER}/${path}`, type: 'File', mode: 0o600, size, mtime });
  let sums = '';

  for await (const { path, from } of items) {
    // Write the top folder only once the first item is ready, so that an export that fails to start has sent nothing.
    if (sums === '') yield* folderHeader(TOP_FOLDER);
    if (from === undefined) {
      yield* folderHeader(`${TOP_FOLDER}/${path}`);
      continue;
    }
    const source = await open(from);
    try {
      const [{ size }, digest] = [await source.stat(), createHash('sha256')];
      yield* fileHeader(path, size);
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
  const checksumFile = Buffer.from(sums);
  yield Buffer.concat([
    ...fileHeader('SHA256SUMS', checksumFile.length),
    checksumFile,
    tarPadding(checksumFile.length),
    tarEnd(),
  ]);
}

/**
 * Streams `items` as a tar.
 *
 * The `tar` program reports no error for an archive that ends between two files, which is exactly where a failure or
 * crash would cut this one. So the most recent block is always held back until more data follows. A truncated export
 * then ends inside a file, which `tar` does report.
 */
export async function* createExportArchive(items: AsyncIterable<ExportItem>): AsyncGenerator<Buffer> {
  let heldBack: Buffer = Buffer.alloc(0);
  for await (const chunk of tarChunks(items)) {
    const all = Buffer.concat([heldBack, chunk]);
    heldBack = all.subarray(-TAR_BLOCK);
    if (all.length > TAR_BLOCK) yield all.subarray(0, -TAR_BLOCK);
  }
  yield heldBack;
}
