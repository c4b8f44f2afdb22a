import { buffer } from 'node:stream/consumers';
import { extension } from 'mime-types';
import { type ArchiveItem, badArchive, isArchive, isZip, readArchive, safePath } from '../deploy/archive.js';
import { siteTooLarge, tooMany } from '../deploy/over-limit.js';
import { BerthError, errorMessage, UsageError } from '../lib/errors.js';
import { MAX_KEY_BYTES, outlineOf } from '../lib/json-outline.js';
import type { Limits } from '../lib/limits.js';
import { decodeText, decodeUnicode, quoted } from '../lib/text.js';
import { count, formatBytes } from '../lib/units.js';
import { type ListedFile, parseFileList } from './file-list.js';
import type { Held } from './holdings.js';
import { type Body, read } from './spool.js';
import { readZip } from './zip.js';

/** The files of one publish request, as an archive, a list or both. */
export interface Sent {
  archive?: Body;
  files: (ListedFile & { body?: Body })[];
}

/** Content types that clients send by default, and that say nothing about the body. */
const VAGUE = ['', 'application/octet-stream', 'application/x-www-form-urlencoded', 'text/plain'];
const ARCHIVE_TYPES = /^application\/(x-)?(zip|zip-compressed|tar|gtar|gzip|compressed-tar|xz|zstd|bzip2)$/;

const MAX_JSON_PARTS = 1e6;
const MAX_KEYS_IN_ONE = 100_000;

/**
 * Refuses JSON with too many values or keys. Parsing blocks the event loop, and a few million empty values take
 * seconds.
 */
async function checkParts(text: string): Promise<void> {
  const { values, keysInOne, keyBytes } = await outlineOf(Buffer.from(text), { values: MAX_JSON_PARTS, members: 0 });
  if (values <= MAX_JSON_PARTS && keysInOne <= MAX_KEYS_IN_ONE && keyBytes <= MAX_KEY_BYTES) return;
  const message = `JSON can have ${count(MAX_JSON_PARTS, 'value')} here, ${count(MAX_KEYS_IN_ONE, 'key')} in one object, and ${formatBytes(MAX_KEY_BYTES)} in one key.`;
  throw new BerthError({ code: 'too_large', message, fix: "To publish it as a file, name it with 'as'." });
}

export async function readJson(
  body: Pick<Body, 'size' | 'source'>,
  maxBytes: number,
): Promise<Record<string, unknown>> {
  if (body.size > maxBytes) {
    const fix = 'Send large files in an archive, or by their hashes.';
    throw new BerthError({ code: 'too_large', message: `JSON can have ${formatBytes(maxBytes)} here.`, fix });
  }
  const text = decodeUnicode(await buffer(read(body)), 'The JSON');
  await checkParts(text);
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
 * Detects whether a body is an archive, JSON or a single file. `as` forces a single file of that name. `fields` holds a
 * JSON body's other keys.
 */
export async function recognise(
  body: Body,
  { as, type = '' }: { as?: string; type?: string },
  limits: Limits,
): Promise<{ sent: Sent; fields?: Record<string, unknown> }> {
  const one = (path: string): { sent: Sent } => ({ sent: { files: [{ path, body }] } });
  if (as !== undefined) return one(as);
  if (body.size === 0) throw badArchive('Nothing arrived.', 'Send JSON, an archive or one file.');
  const vague = VAGUE.includes(type);
  // Trust a specific content type, because many document formats are zips inside.
  if (ARCHIVE_TYPES.test(type) || (vague && isArchive(body.head))) return { sent: { archive: body, files: [] } };
  const start = decodeText(body.head).trimStart();
  if (type === 'application/json' || (vague && start.startsWith('{'))) {
    const { files, ...fields } = await readJson(body, limits.json);
    return { sent: { files: files === undefined && fields.delete ? [] : parseFileList(files, limits.files) }, fields };
  }
  if (type === 'text/html' || (vague && /^<(?!\?xml|svg)[!a-z]/i.test(start))) return one('index.html');
  const ending = type === 'text/plain' || !vague ? extension(type) : false;
  if (ending) return one(`file.${ending}`);
  throw new UsageError({
    message: 'That is not JSON, HTML, a zip, a tar or a tar.gz.',
    fix: "To publish it as one file, give it a name with 'as', such as ?as=report.pdf or --as report.pdf. With curl, a file's name needs '@' before it.",
  });
}

async function* listed(files: Sent['files'], held: Held, limits: Limits): AsyncGenerator<ArchiveItem> {
  if (files.length > limits.files) throw tooMany('file', limits.files);
  let total = 0;
  for (const { path: text, content, encoding, hash, link, body, executable } of files) {
    const path = safePath(text, limits);
    if (path.length === 0) throw badArchive(`${quoted(text)} names no file.`, 'Give a path such as index.html.');
    const bytes = typeof content === 'string' && Buffer.from(content, encoding);
    const found = body ?? (bytes ? { source: bytes, size: bytes.length } : held.get(hash ?? ''));
    total += found?.size ?? 0;
    if (total > limits.site) throw siteTooLarge(limits.site);
    if (link !== undefined) yield { kind: 'link', path, target: link };
    else if (!found) yield { kind: 'delete', path };
    else if ('oid' in found) yield { kind: 'stored', path, executable, oid: found.oid };
    else yield { kind: 'file', path, executable, size: found.size, chunks: lazily(found) };
  }
}

/** Opens a body on first read, so that a skipped file is never opened. */
async function* lazily(body: Pick<Body, 'source'>): AsyncGenerator<Buffer> {
  yield* read(body);
}

/** Yields a payload's files, links and deletions. `locations` must have every hash that the payload names. */
export async function* itemsOf({ archive, files }: Sent, held: Held, limits: Limits): AsyncGenerator<ArchiveItem> {
  const unpacked =
    archive && (isZip(archive.head) ? readZip(archive, limits) : readArchive(lazily(archive), limits, archive.size));
  // Normalise to NFC. macOS stores accents decomposed, while links and keyboards use the composed form.
  const composed = (path: string[]): string[] => path.map((name) => name.normalize('NFC'));
  for (const items of [unpacked ?? [], listed(files, held, limits)]) {
    for await (const item of items) {
      if (item.kind === 'delete') yield item;
      else yield { ...item, path: composed(item.path), ...(item.kind === 'copy' && { of: composed(item.of) }) };
    }
  }
}
