import { buffer } from 'node:stream/consumers';
import { extension } from 'mime-types';
import type { Limits } from '../../config/limits.js';
import { siteTooLargeError, tooManyEntriesError } from '../../core/quotas/limit-errors.js';
import { BerthError, errorMessage, UsageError } from '../../lib/errors.js';
import { MAX_KEY_BYTES, outlineJson } from '../../lib/text/json-outline.js';
import { decodeText, decodeUnicode, quoted } from '../../lib/text/strings.js';
import { formatBytes, formatCount } from '../../lib/text/units.js';
import { type ArchiveItem, badArchiveError, isArchive, isZip, parseUploadPath, readTar } from '../pipeline/archive.js';
import type { ContentLocations } from './content-lookup.js';
import { type ListedFile, parseFileList } from './file-list.js';
import { readSpooledBody, type SpooledBody } from './spool.js';
import { readZip } from './zip.js';

/** The files of one publish request, as an archive, a list or both. */
export interface PublishPayload {
  archive?: SpooledBody;
  files: (ListedFile & { body?: SpooledBody })[];
}

/** Content types that clients send by default, and that say nothing about the body. */
const GENERIC_TYPES = ['', 'application/octet-stream', 'application/x-www-form-urlencoded', 'text/plain'];
const ARCHIVE_TYPES = /^application\/(x-)?(zip|zip-compressed|tar|gtar|gzip|compressed-tar|xz|zstd|bzip2)$/;

const MAX_JSON_VALUES = 1e6;
const MAX_KEYS_PER_OBJECT = 100_000;

/**
 * Throws if JSON has too many values or keys. `JSON.parse` blocks the event loop, and would take seconds on a small
 * body that holds a few million empty values.
 */
async function checkJsonComplexity(text: string): Promise<void> {
  const { values, maxKeysPerObject, maxKeyBytes } = await outlineJson(Buffer.from(text), {
    values: MAX_JSON_VALUES,
    members: 0,
  });
  if (values <= MAX_JSON_VALUES && maxKeysPerObject <= MAX_KEYS_PER_OBJECT && maxKeyBytes <= MAX_KEY_BYTES) return;
  const message = `JSON can have ${formatCount(MAX_JSON_VALUES, 'value')} here, ${formatCount(MAX_KEYS_PER_OBJECT, 'key')} in one object, and ${formatBytes(MAX_KEY_BYTES)} in one key.`;
  throw new BerthError({ code: 'too_large', message, fix: "To publish it as a file, name it with 'as'." });
}

export async function readJsonBody(
  body: Pick<SpooledBody, 'size' | 'source'>,
  maxBytes: number,
): Promise<Record<string, unknown>> {
  if (body.size > maxBytes) {
    const fix = 'Send large files in an archive, or by their hashes.';
    throw new BerthError({ code: 'too_large', message: `JSON can have ${formatBytes(maxBytes)} here.`, fix });
  }
  const text = decodeUnicode(await buffer(readSpooledBody(body)), 'The JSON');
  await checkJsonComplexity(text);
  try {
    const value: unknown = JSON.parse(text);
    if (typeof value === 'object' && value !== null && !Array.isArray(value)) return value as Record<string, unknown>;
    throw new Error('it must be an object');
  } catch (error) {
    // The parser's message quotes the text, which may be a secret, so strip the quotation.
    const why = errorMessage(error).replace(/, (\.\.\.)?".*/s, '');
    throw new UsageError({ message: `That is not valid JSON (${why}).`, fix: 'Fix it, and send it again.' });
  }
}

/**
 * Detects whether a request body is an archive, a JSON list of files or a single file. If `as` is given, the body is
 * always a single file with that name. For JSON, the result's `fields` holds the keys other than `files`.
 */
export async function detectPayload(
  body: SpooledBody,
  { as, type = '' }: { as?: string; type?: string },
  limits: Limits,
): Promise<{ payload: PublishPayload; fields?: Record<string, unknown> }> {
  const singleFile = (path: string): { payload: PublishPayload } => ({ payload: { files: [{ path, body }] } });
  if (as !== undefined) return singleFile(as);
  if (body.size === 0) throw badArchiveError('Nothing arrived.', 'Send JSON, an archive or one file.');
  const isGenericType = GENERIC_TYPES.includes(type);
  // Look at the bytes only if the content type is generic. Many document formats, such as .docx, are zips inside and
  // must not be unpacked.
  if (ARCHIVE_TYPES.test(type) || (isGenericType && isArchive(body.head)))
    return { payload: { archive: body, files: [] } };
  const start = decodeText(body.head).trimStart();
  if (type === 'application/json' || (isGenericType && start.startsWith('{'))) {
    const { files, ...fields } = await readJsonBody(body, limits.json);
    return {
      payload: { files: files === undefined && fields.delete ? [] : parseFileList(files, limits.files) },
      fields,
    };
  }
  if (type === 'text/html' || (isGenericType && /^<(?!\?xml|svg)[!a-z]/i.test(start))) return singleFile('index.html');
  const fileExtension = type === 'text/plain' || !isGenericType ? extension(type) : false;
  if (fileExtension) return singleFile(`file.${fileExtension}`);
  throw new UsageError({
    message: 'That is not JSON, HTML, a zip, a tar or a tar.gz.',
    fix: "To publish it as one file, give it a name with 'as', such as ?as=report.pdf or --as report.pdf. With curl, a file's name needs '@' before it.",
  });
}

async function* listedItems(
  files: PublishPayload['files'],
  locations: ContentLocations,
  limits: Limits,
): AsyncGenerator<ArchiveItem> {
  if (files.length > limits.files) throw tooManyEntriesError('file', limits.files);
  let total = 0;
  for (const { path: text, content, encoding, hash, link, body, executable } of files) {
    const path = parseUploadPath(text, limits);
    if (path.length === 0) throw badArchiveError(`${quoted(text)} names no file.`, 'Give a path such as index.html.');
    const bytes = typeof content === 'string' && Buffer.from(content, encoding);
    const found = body ?? (bytes ? { source: bytes, size: bytes.length } : locations.get(hash ?? ''));
    total += found?.size ?? 0;
    if (total > limits.site) throw siteTooLargeError(limits.site);
    if (link !== undefined) yield { kind: 'link', path, target: link };
    else if (!found) yield { kind: 'delete', path };
    else if ('oid' in found) yield { kind: 'stored', path, executable, oid: found.oid };
    else yield { kind: 'file', path, executable, size: found.size, chunks: readLazily(found) };
  }
}

/** Opens a body on first read, so that a skipped file is never opened. */
async function* readLazily(body: Pick<SpooledBody, 'source'>): AsyncGenerator<Buffer> {
  yield* readSpooledBody(body);
}

/** Yields a payload's files, links and deletions. `locations` must have every hash that the payload names. */
export async function* readPayloadItems(
  { archive, files }: PublishPayload,
  locations: ContentLocations,
  limits: Limits,
): AsyncGenerator<ArchiveItem> {
  const unpacked =
    archive && (isZip(archive.head) ? readZip(archive, limits) : readTar(readLazily(archive), limits, archive.size));
  // Normalise to NFC. macOS stores accents decomposed, while links and keyboards use the composed form.
  const toNfc = (path: string[]): string[] => path.map((name) => name.normalize('NFC'));
  for (const items of [unpacked ?? [], listedItems(files, locations, limits)]) {
    for await (const item of items) {
      if (item.kind === 'delete') yield item;
      else yield { ...item, path: toNfc(item.path), ...(item.kind === 'copy' && { of: toNfc(item.of) }) };
    }
  }
}
