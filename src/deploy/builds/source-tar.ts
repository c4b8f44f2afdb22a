import { siteTooLargeError } from '../../core/quotas/limit-errors.js';
import { tarEnd, tarHeader, tarPadding } from '../../lib/fs/tar.js';
import type { ObjectReader } from '../../storage/git/object-reader.js';
import { recordFileHazards, recordSubmodule, type SourceHazards } from './source-hazards.js';

const CHUNK_BYTES = 2 ** 16;
const MAX_LINK_BYTES = 4096;

interface Options {
  reader: ObjectReader;
  tree: string;
  maxBytes: number;
  /** Receives the problems that are found in the source while the tar is streamed. */
  hazards: SourceHazards;
}

/**
 * Streams a git tree as a tar, exactly as it was committed. `git archive` is not used, because it would apply the
 * tree's .gitattributes.
 */
export async function* sourceTar({ reader, tree, maxBytes, hazards }: Options): AsyncGenerator<Buffer> {
  const mtime = new Date(Math.floor(Date.now() / 1000 - 60) * 1000);
  let total = 0;

  async function* tarFolder(oid: string, prefix: string): AsyncGenerator<Buffer> {
    for (const item of await reader.tree(oid)) {
      const path = prefix + item.name;
      if (item.kind === 'submodule') recordSubmodule(path, hazards);
      if (item.kind === 'submodule' || item.kind === 'folder') {
        yield* tarHeader({ path: `${path}/`, type: 'Directory', mode: 0o755, mtime });
        if (item.kind === 'folder') yield* tarFolder(item.oid, `${path}/`);
        continue;
      }
      const object = await reader.open(item.oid);
      if (object?.type !== 'blob') throw new Error(`git blob ${item.oid} is missing`);
      total += object.size;
      if (total > maxBytes) throw siteTooLargeError(maxBytes);
      if (item.kind === 'link') {
        if (object.size > 0 && object.size < MAX_LINK_BYTES)
          yield* tarHeader({
            path,
            type: 'SymbolicLink',
            linkpath: (await object.content()).toString(),
            mode: 0o777,
            mtime,
          });
        continue;
      }
      yield* tarHeader({ path, type: 'File', size: object.size, mode: item.executable ? 0o755 : 0o644, mtime });
      let isFirstChunk = true;
      for await (const chunk of object.size < CHUNK_BYTES ? [await object.content()] : object.chunks()) {
        if (isFirstChunk) recordFileHazards(path, item.executable, chunk, hazards);
        isFirstChunk = false;
        yield chunk;
      }
      yield tarPadding(object.size);
    }
  }

  // Small pieces are batched, because each chunk costs a write or an SSH packet.
  const batch: Buffer[] = [];
  let size = 0;
  for await (const piece of tarFolder(tree, '')) {
    batch.push(piece);
    size += piece.length;
    if (size < CHUNK_BYTES) continue;
    yield Buffer.concat(batch.splice(0));
    size = 0;
  }
  yield Buffer.concat([...batch, tarEnd()]);
}
