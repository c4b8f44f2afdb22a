import { pipeline, Readable } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import { createGunzip } from 'node:zlib';
import { Parser, type ReadEntry } from 'tar';
import type { Limits } from '../../config/limits.js';
import {
  nestedTooDeepError,
  siteTooLargeError,
  tooManyEntriesError,
  transferTooLargeError,
} from '../../core/quotas/limit-errors.js';
import { limitBytes } from '../../lib/async/streams.js';
import { BerthError, errorMessage } from '../../lib/errors.js';
import { pathSegments, quoted } from '../../lib/text/strings.js';

const MAX_PATH_BYTES = 4096;
/** An archive may unpack to `times` times its own size, or to `freeBytes` if that is more. */
const EXPANSION_LIMIT = { times: 200, freeBytes: 100e6 };
const PEEK_MS = 250;
/** The bytes allowed for one tar entry's headers and padding, with room for a long name. */
const ENTRY_OVERHEAD_BYTES = 4096;
const TAR_HINT = 'Make one like this: tar -czf - -C FOLDER .';

/** The magic bytes of unsupported formats that people often send. */
const OTHER_FORMATS = { '7z': '377abcaf', rar: '52617221', xz: 'fd377a585a', zstd: '28b52ffd', bzip2: '425a68' };

/**
 * One change that an upload makes. A `copy` is a hard link to an earlier path, and `stored` is content that the
 * repository already has.
 */
export type ArchiveItem = { path: string[] } & (
  | { kind: 'file'; executable: boolean | undefined; size: number; chunks: AsyncIterable<Buffer> }
  | { kind: 'link'; target: string }
  | { kind: 'copy'; of: string[] }
  | { kind: 'stored'; executable: boolean | undefined; oid: string }
  | { kind: 'delete' }
);

export function badArchiveError(message: string, fix: string = TAR_HINT): BerthError {
  return new BerthError({ code: 'bad_archive', message: `${message} Nothing was stored.`, fix });
}

/**
 * Throws if an archive unpacks to far more than its packed size. No real site compresses that well, so it is a
 * decompression bomb, which would only keep the server busy.
 */
export function checkExpansion(unpacked: number, packed: number): void {
  if (unpacked <= EXPANSION_LIMIT.freeBytes || unpacked <= packed * EXPANSION_LIMIT.times) return;
  throw badArchiveError(
    `It unpacks to more than ${EXPANSION_LIMIT.times} times its size.`,
    'Leave out files that are mostly padding.',
  );
}

/**
 * Splits an uploaded path into segments. Throws if it leads outside the site, has a zero byte, or is too long or deep.
 */
export function parseUploadPath(text: string, limits: Limits): string[] {
  const path = pathSegments(text);
  if (/^(\/|[a-z]:[/\\])/i.test(text) || path.includes('..'))
    throw badArchiveError(
      `The path ${quoted(text)} leads outside the site.`,
      "Use paths relative to the site's root, with no '..' and no leading slash.",
    );
  if (text.includes('\0')) throw badArchiveError(`The path ${quoted(text)} has a zero byte.`, 'Rename it.');
  if (Buffer.byteLength(text) > MAX_PATH_BYTES)
    throw badArchiveError(`The path ${quoted(text)} is longer than ${MAX_PATH_BYTES} bytes.`);
  if (path.length > limits.depth + 1) throw nestedTooDeepError(limits.depth);
  return path;
}

/** Recognises a zip by its first bytes. Empty and split zips have signatures of their own. */
export const isZip = (head: Buffer): boolean => /^504b(0304|0506|0708)/.test(head.toString('hex', 0, 4));

export function isArchive(head: Buffer): boolean {
  return isZip(head) || head.toString('hex', 0, 2) === '1f8b' || head.toString('latin1', 257, 262) === 'ustar';
}

/** Returns true if a stream's first chunk looks like an archive. Returns false if nothing arrives within `PEEK_MS`. */
export async function startsLikeArchive(input: AsyncIterable<Buffer>): Promise<boolean> {
  const first = input[Symbol.asyncIterator]()
    .next()
    .catch(() => undefined);
  const head: Buffer | undefined = (await Promise.race([first, sleep(PEEK_MS)]))?.value;
  return head !== undefined && isArchive(head);
}

/** Yields the bytes of the tar in `input`, decompressing it if it is gzipped. */
async function* tarBytes(input: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
  const source = input[Symbol.asyncIterator]();
  let head = Buffer.alloc(0);
  while (head.length < 8) {
    const next = await source.next();
    if (next.done) break;
    head = Buffer.concat([head, next.value]);
  }
  const start = head.toString('hex', 0, 8);
  const other = Object.entries(OTHER_FORMATS).find(([, magic]) => start.startsWith(magic));
  if (other) throw badArchiveError(`That is a ${other[0]} file; send a zip, a tar or a tar.gz.`);

  async function* replayInput(): AsyncGenerator<Buffer> {
    yield head;
    yield* { [Symbol.asyncIterator]: () => source };
  }
  // The callback can ignore errors: a failure destroys the gunzip stream, so its reader sees the error.
  yield* start.startsWith('1f8b') ? pipeline(Readable.from(replayInput()), createGunzip(), () => {}) : replayInput();
}

function toArchiveItem(entry: ReadEntry, path: string[], chunks: AsyncIterable<Buffer>, limits: Limits): ArchiveItem {
  if (path.length === 0) throw badArchiveError('The archive has a file with no name.');
  if (entry.type === 'SymbolicLink') return { path, kind: 'link', target: entry.linkpath ?? '' };
  if (entry.type === 'Link') return { path, kind: 'copy', of: parseUploadPath(entry.linkpath ?? '', limits) };
  if (!['File', 'OldFile', 'ContiguousFile'].includes(entry.type)) throw unsupportedEntryError(entry);
  return { path, kind: 'file', executable: ((entry.mode ?? 0) & 0o100) !== 0, size: entry.size, chunks };
}

function unsupportedEntryError(entry: ReadEntry): BerthError {
  return badArchiveError(
    `${quoted(entry.path)} is not a plain file, a folder or a link (it is: ${entry.type}).`,
    'Leave it out.',
  );
}

/**
 * Yields the files and links of a tar or tar.gz. Nothing is unpacked to disk, so a path never reaches the file system.
 * Read a file's chunks before asking for the next item. `size` is the input's size, if known.
 */
export async function* readTar(
  input: AsyncIterable<Buffer>,
  limits: Limits,
  size = Number.POSITIVE_INFINITY,
): AsyncGenerator<ArchiveItem> {
  const unpackedLimit = limits.site + 2 * limits.files * ENTRY_OVERHEAD_BYTES;
  const received = limitBytes(input, limits.push, () => transferTooLargeError('upload', limits.push));
  const source = limitBytes(tarBytes(received), unpackedLimit, () => siteTooLargeError(limits.site));
  const parser = new Parser({ strict: true, brotli: false, zstd: false });
  const entries: ReadEntry[] = [];
  const seen = { file: 0, folder: 0, bytes: 0, fed: 0, head: '', end: false };
  let failure: Error | undefined;

  parser.on('entry', (entry: ReadEntry) => entries.push(entry));
  parser.on('ignoredEntry', (entry: ReadEntry) => parser.emit('error', unsupportedEntryError(entry)));
  parser.on('error', (error: Error) => {
    failure ??= error;
  });
  parser.on('eof', () => {
    seen.end = true;
  });

  /**
   * Checks a chunk of the tar before it is parsed. The expansion limit is applied to these raw bytes too, because long
   * names and padding are not part of any entry's size. A second layer of gzip is rejected, because the parser would
   * unpack it itself and bypass every limit.
   */
  function checkChunk(chunk: Buffer): void {
    seen.fed += chunk.length;
    checkExpansion(seen.fed, size);
    if (seen.head.length < 4) seen.head += chunk.toString('hex', 0, 2);
    if (seen.head.startsWith('1f8b')) throw badArchiveError('That has been gzipped twice.');
  }

  /**
   * Gives the parser the next chunk, and resolves to false at the end of the input. A pipe is not used, because on some
   * bad input the parser throws from inside `write`, where a pipe could not catch it.
   */
  async function feed(): Promise<boolean> {
    try {
      const next = await source.next();
      if (next.done && !seen.end) throw new Error('it ends early');
      if (!next.done) checkChunk(next.value);
      if (!next.done && !seen.end) parser.write(next.value);
      if (failure) throw failure;
      return !next.done;
    } catch (error) {
      throw error instanceof BerthError
        ? error
        : badArchiveError(`That is not a whole tar or tar.gz (${errorMessage(error)}).`);
    }
  }

  async function* chunksOf(entry: ReadEntry): AsyncGenerator<Buffer> {
    do {
      for (let chunk = entry.read(); chunk; chunk = entry.read()) yield chunk;
    } while (entry.remain > 0 && (await feed()));
  }

  try {
    // Keep reading after the tar's end marker, because gzip verifies its checksum only at the end of the stream.
    do {
      for (let entry = entries.shift(); entry; entry = entries.shift()) {
        const path = parseUploadPath(entry.path, limits);
        const noun = entry.type === 'Directory' ? 'folder' : 'file';
        if (++seen[noun] > limits.files) throw tooManyEntriesError(noun, limits.files);
        seen.bytes += entry.size;
        if (seen.bytes > limits.site) throw siteTooLargeError(limits.site);
        checkExpansion(seen.bytes, size);
        if (noun === 'file') yield toArchiveItem(entry, path, chunksOf(entry), limits);
        entry.resume();
      }
    } while (await feed());
  } finally {
    await source.return(undefined);
  }
}
