/**
 * The backup file format. A backup is a tar archive of members, which are named streams of bytes. A tar header needs a
 * size in advance, so a large member is split into entries NAME, NAME~1, NAME~2 and so on, each small enough to buffer
 * in memory. The last entry is the SHA-256 of all the members' names and contents.
 */
import { createHash } from 'node:crypto';
import { buffer } from 'node:stream/consumers';
import type { Limits } from '../../config/limits.js';
import { type ArchiveItem, readTar } from '../../deploy/pipeline/archive.js';
import { BerthError, errorCode } from '../../lib/errors.js';
import { tarEnd, tarHeader, tarPadding } from '../../lib/fs/tar.js';

const PART_BYTES = 8 * 2 ** 20;
const CHECKSUM = 'sha256';

/** One named stream of bytes in a backup, such as a table, a blob or a disk. */
export interface BackupMember {
  /** Up to 90 characters. */
  name: string;
  chunks: AsyncIterable<Buffer> | Buffer[];
}

export function damagedBackupError(reason: string): BerthError {
  return new BerthError({
    code: 'bad_backup',
    message: `The backup is incomplete or damaged: ${reason}.`,
    fix: 'Use another copy of it.',
  });
}

function tarEntry(path: string, parts: Buffer[], size: number): Buffer {
  const header = tarHeader({ path, size, mode: 0o600, mtime: new Date(), type: 'File' });
  return Buffer.concat([...header, ...parts, tarPadding(size)]);
}

/** Encodes members as a backup archive. */
export async function* packBackup(members: AsyncIterable<BackupMember>): AsyncGenerator<Buffer> {
  const digest = createHash('sha256');
  for await (const { name, chunks } of members) {
    let [buffered, size, part] = [[] as Buffer[], 0, 0];
    digest.update(`${name}\0`);
    for await (const chunk of chunks) {
      if (size >= PART_BYTES) {
        yield tarEntry(part > 0 ? `${name}~${part}` : name, buffered, size);
        [buffered, size, part] = [[], 0, part + 1];
      }
      digest.update(chunk);
      buffered.push(chunk);
      size += chunk.length;
    }
    yield tarEntry(part > 0 ? `${name}~${part}` : name, buffered, size);
  }
  yield tarEntry(CHECKSUM, [Buffer.from(digest.digest('hex'))], 64);
  yield tarEnd();
}

/**
 * Decodes a backup archive. Requesting the next member skips the rest of the current one. The iteration ends without an
 * error only if the checksum matches.
 */
export async function* unpackBackup(input: AsyncIterable<Buffer>, limits: Limits): AsyncGenerator<BackupMember> {
  const unlimited = Number.POSITIVE_INFINITY;
  const items = readTar(input, { ...limits, push: unlimited, site: unlimited, files: unlimited });
  const digest = createHash('sha256');
  let next: (Extract<ArchiveItem, { kind: 'file' }> & { name: string }) | undefined;

  let streamError: unknown;

  /**
   * Records an error in the archive itself, and throws it. The code that is reading a member may catch the error and
   * carry on, so it is thrown again before the next member.
   */
  function fail(error: unknown): never {
    streamError ??=
      errorCode(error) === 'bad_archive' ? damagedBackupError('it is cut short or damaged, or is not a tar') : error;
    throw streamError;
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
    // Hand out an iterator with no `return` method. A reader that stops early then cannot close `chunks`, which the
    // next line must read to the end for the checksum.
    yield { name: next.name, chunks: { [Symbol.asyncIterator]: () => ({ next: () => chunks.next() }) } };
    while (!(await chunks.next()).done);
    if (streamError) throw streamError;
  }
  if (!next || `${await buffer(next.chunks).catch(fail)}` !== digest.digest('hex'))
    throw damagedBackupError('its checksum is wrong or missing');
  // Read the input to its end. If it is gzipped, that verifies the gzip checksum. It also avoids EPIPE in a process
  // that is piping the backup in.
  await advance();
  if (next) throw damagedBackupError('it has data after its checksum');
}
