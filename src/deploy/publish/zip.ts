import { isUtf8 } from 'node:buffer';
import { buffer } from 'node:stream/consumers';
import { crc32 } from 'node:zlib';
import type { Entry, ZipFile } from 'yauzl';
import type { Limits } from '../../config/limits.js';
import { siteTooLargeError, tooManyEntriesError } from '../../core/quotas/limit-errors.js';
import { yauzl } from '../../lib/async/lazy-imports.js';
import { BerthError, errorMessage } from '../../lib/errors.js';
import { quoted } from '../../lib/text/strings.js';
import { type ArchiveItem, badArchiveError, checkExpansion, parseUploadPath } from '../pipeline/archive.js';
import type { SpooledBody } from './spool.js';

const MAX_LINK_BYTES = 4096;
const [STORED, DEFLATED] = [0, 8];
const [KIND_BITS, FOLDER, LINK] = [0o170000, 0o040000, 0o120000];
/** The zip format's codes for Unix and macOS. Only entries made on those systems carry a file mode. */
const UNIX_HOST_SYSTEMS = [3, 19];
const REZIP_HINT = 'Zip it again, with ordinary compression and no password.';

const toZipError = (error: unknown): BerthError =>
  error instanceof BerthError
    ? error
    : badArchiveError(
        `That is not a whole zip (${errorMessage(error)}).`,
        `With curl, use --data-binary and not -d. Otherwise: ${REZIP_HINT}`,
      );

/**
 * Decodes an entry's name. macOS and Linux write UTF-8 without setting the zip's UTF-8 flag (0x800), so the flag is
 * assumed for any name that is valid UTF-8. Other names use Windows' legacy code page. Backslashes, which PowerShell
 * writes, become slashes.
 */
function nameOf({ fileNameRaw: raw, generalPurposeBitFlag: flags, extraFields }: Entry): string {
  return yauzl().getFileNameLowLevel(flags | (isUtf8(raw) ? 0x800 : 0), raw, extraFields, false);
}

const modeOf = (entry: Entry): number | undefined =>
  UNIX_HOST_SYSTEMS.includes(entry.versionMadeBy >> 8) ? entry.externalFileAttributes >>> 16 : undefined;
const isFolder = (entry: Entry, name: string): boolean =>
  name.endsWith('/') || ((modeOf(entry) ?? 0) & KIND_BITS) === FOLDER;

async function* entriesOf({ source }: SpooledBody): AsyncGenerator<[ZipFile, Entry, string]> {
  const options = { decodeStrings: false, autoClose: false };
  const zip = await (typeof source === 'string'
    ? yauzl().openPromise(source, options)
    : yauzl().fromBufferPromise(source, options));
  try {
    for await (const entry of zip.eachEntry()) yield [zip, entry, nameOf(entry)];
  } finally {
    zip.close();
  }
}

/**
 * Checks the sizes and counts in a zip's index against the limits, so that a zip bomb is refused before anything is
 * unpacked. The declared sizes can be trusted, because reading fails if an entry exceeds its own.
 */
async function checkListing(body: SpooledBody, limits: Limits): Promise<void> {
  const seen = { file: 0, folder: 0, bytes: 0, packed: 0 };
  for await (const [, entry, name] of entriesOf(body)) {
    parseUploadPath(name, limits);
    const noun = isFolder(entry, name) ? 'folder' : 'file';
    if (++seen[noun] > limits.files) throw tooManyEntriesError(noun, limits.files);
    seen.bytes += entry.uncompressedSize;
    if (seen.bytes > limits.site) throw siteTooLargeError(limits.site);
    checkExpansion(seen.bytes, body.size);
    seen.packed += entry.compressedSize;
    if (seen.packed > body.size) throw badArchiveError('Its entries overlap.', REZIP_HINT);
    if (entry.isEncrypted()) throw badArchiveError(`${quoted(name)} has a password.`, REZIP_HINT);
    if (![STORED, DEFLATED].includes(entry.compressionMethod))
      throw badArchiveError(
        `${quoted(name)} is compressed by the unusual method ${entry.compressionMethod}.`,
        REZIP_HINT,
      );
  }
}

async function* chunksOf(zip: ZipFile, entry: Entry, name: string): AsyncGenerator<Buffer> {
  try {
    let sum = 0;
    for await (const chunk of await zip.openReadStreamPromise(entry)) {
      sum = crc32(chunk, sum);
      yield chunk;
    }
    if (sum !== entry.crc32) throw new Error(`${quoted(name)} has the wrong checksum`);
  } catch (error) {
    throw toZipError(error);
  }
}

/** Yields the files and links of a zip. Read a file's chunks before asking for the next item. */
export async function* readZip(body: SpooledBody, limits: Limits): AsyncGenerator<ArchiveItem> {
  try {
    await checkListing(body, limits);
    for await (const [zip, entry, name] of entriesOf(body)) {
      if (isFolder(entry, name)) continue;
      const [path, mode, size] = [parseUploadPath(name, limits), modeOf(entry), entry.uncompressedSize];
      if (path.length === 0) throw badArchiveError('The archive has a file with no name.', REZIP_HINT);
      const chunks = chunksOf(zip, entry, name);
      if (((mode ?? 0) & KIND_BITS) === LINK && size <= MAX_LINK_BYTES)
        yield { kind: 'link', path, target: `${await buffer(chunks)}` };
      else
        yield { kind: 'file', path, size, chunks, executable: mode === undefined ? undefined : (mode & 0o100) !== 0 };
    }
  } catch (error) {
    throw toZipError(error);
  }
}
