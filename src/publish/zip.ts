import { isUtf8 } from 'node:buffer';
import { buffer } from 'node:stream/consumers';
import { crc32 } from 'node:zlib';
import type { Entry, ZipFile } from 'yauzl';
import { type ArchiveItem, badArchive, checkExpansion, safePath } from '../deploy/archive.js';
import { siteTooLarge, tooMany } from '../deploy/over-limit.js';
import { BerthError, errorMessage } from '../lib/errors.js';
import type { Limits } from '../lib/limits.js';
import { yauzl } from '../lib/on-demand.js';
import { quoted } from '../lib/text.js';
import type { Body } from './spool.js';

const MAX_LINK_BYTES = 4096;
const [STORED, DEFLATED] = [0, 8];
const [KIND_BITS, FOLDER, LINK] = [0o170000, 0o040000, 0o120000];
const UNIX = [3, 19];
const ZIP_AGAIN = 'Zip it again, with ordinary compression and no password.';

const broken = (error: unknown): BerthError =>
  error instanceof BerthError
    ? error
    : badArchive(
        `That is not a whole zip (${errorMessage(error)}).`,
        `With curl, use --data-binary and not -d. Otherwise: ${ZIP_AGAIN}`,
      );

/**
 * Decodes an entry's name. macOS and Linux write UTF-8 without setting its flag, Windows writes its legacy code page,
 * and PowerShell writes backslashes.
 */
function nameOf({ fileNameRaw: raw, generalPurposeBitFlag: flags, extraFields }: Entry): string {
  return yauzl().getFileNameLowLevel(flags | (isUtf8(raw) ? 0x800 : 0), raw, extraFields, false);
}

const modeOf = (entry: Entry): number | undefined =>
  UNIX.includes(entry.versionMadeBy >> 8) ? entry.externalFileAttributes >>> 16 : undefined;
const isFolder = (entry: Entry, name: string): boolean =>
  name.endsWith('/') || ((modeOf(entry) ?? 0) & KIND_BITS) === FOLDER;

async function* entriesOf({ source }: Body): AsyncGenerator<[ZipFile, Entry, string]> {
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
 * Checks the central directory against the limits. Declared sizes are enforced during reading, so a zip bomb is refused
 * here before anything is unpacked.
 */
async function checkListing(body: Body, limits: Limits): Promise<void> {
  const seen = { file: 0, folder: 0, bytes: 0, packed: 0 };
  for await (const [, entry, name] of entriesOf(body)) {
    safePath(name, limits);
    const noun = isFolder(entry, name) ? 'folder' : 'file';
    if (++seen[noun] > limits.files) throw tooMany(noun, limits.files);
    seen.bytes += entry.uncompressedSize;
    if (seen.bytes > limits.site) throw siteTooLarge(limits.site);
    checkExpansion(seen.bytes, body.size);
    seen.packed += entry.compressedSize;
    if (seen.packed > body.size) throw badArchive('Its entries overlap.', ZIP_AGAIN);
    if (entry.isEncrypted()) throw badArchive(`${quoted(name)} has a password.`, ZIP_AGAIN);
    if (![STORED, DEFLATED].includes(entry.compressionMethod))
      throw badArchive(`${quoted(name)} is compressed by the unusual method ${entry.compressionMethod}.`, ZIP_AGAIN);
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
    throw broken(error);
  }
}

/** Yields the files and links of a zip. Read a file's chunks before asking for the next item. */
export async function* readZip(body: Body, limits: Limits): AsyncGenerator<ArchiveItem> {
  try {
    await checkListing(body, limits);
    for await (const [zip, entry, name] of entriesOf(body)) {
      if (isFolder(entry, name)) continue;
      const [path, mode, size] = [safePath(name, limits), modeOf(entry), entry.uncompressedSize];
      if (path.length === 0) throw badArchive('The archive has a file with no name.', ZIP_AGAIN);
      const chunks = chunksOf(zip, entry, name);
      if (((mode ?? 0) & KIND_BITS) === LINK && size <= MAX_LINK_BYTES)
        yield { kind: 'link', path, target: `${await buffer(chunks)}` };
      else
        yield { kind: 'file', path, size, chunks, executable: mode === undefined ? undefined : (mode & 0o100) !== 0 };
    }
  } catch (error) {
    throw broken(error);
  }
}
