import { open, readFile } from 'node:fs/promises';
import type { IncomingMessage, OutgoingHttpHeaders, ServerResponse } from 'node:http';
import { LRUCache } from 'lru-cache';
import Negotiator from 'negotiator';
import parseRange from 'range-parser';
import type { Limits } from '../../config/limits.js';
import type { BlobStore } from '../../storage/blobs/blob-store.js';
import type { CompressedBlobs, CompressedSizes, Encoding } from '../../storage/blobs/compressed-blobs.js';
import { createPreparedResponses } from '../http/prepared-responses.js';
import type { FileResponse } from './resolve-request.js';

/** The size of the largest file that is cached in memory. Bigger files are streamed from disk. */
const MAX_CACHED_BYTES = 1e6;
/**
 * Buffer sizes for streaming. A larger buffer needs fewer trips through the thread pool, but only a few downloads get
 * one, to bound memory under load.
 */
const BUFFER_BYTES = { usual: 2 ** 17, large: 2 ** 20 };
const MAX_LARGE_BUFFERS = 8;
const ENTRY_OVERHEAD_BYTES = 400;
const SMALLEST_FIRST: Encoding[] = ['br', 'gzip'];

/**
 * Returns whether a download is large enough to need watching for a slow client or revoked access. A smaller file is
 * handed to the kernel in one write, after which it cannot be cancelled.
 */
export const isLargeDownload = ({ file }: FileResponse): boolean => file.size > 100_000;

/** Sends a site's file, handling compression, conditional requests and ranges. */
export type SendFile = (
  request: IncomingMessage,
  response: ServerResponse,
  fileResponse: FileResponse,
) => Promise<void>;

/**
 * Streams part of a file. One buffer is reused for every write, so memory use does not depend on the garbage collector.
 */
async function streamFile(
  path: string,
  start: number,
  end: number,
  response: ServerResponse,
  writeHead: () => void,
  bufferBytes: number,
): Promise<void> {
  let closed = false;
  let proceed = (): void => {};
  response.once('close', () => {
    closed = true;
    proceed();
  });
  const file = await open(path, 'r');
  try {
    const buffer = Buffer.allocUnsafeSlow(bufferBytes);
    writeHead();
    for (let position = start; position < end && !closed; ) {
      const { bytesRead } = await file.read(buffer, 0, Math.min(buffer.length, end - position), position);
      if (bytesRead === 0) throw new Error(`${path} is shorter than its manifest says`);
      position += bytesRead;
      if (closed) return;
      await new Promise<void>((resolve) => {
        proceed = resolve;
        response.write(buffer.subarray(0, bytesRead), (error) => {
          closed ||= !!error;
          resolve();
        });
      });
    }
    response.end();
  } finally {
    await file.close();
  }
}

/**
 * Returns the requested byte range, or `'outside'` if it cannot be satisfied. Returns undefined to send the whole file,
 * which RFC 9110 allows for multiple or malformed ranges.
 */
function requestedRange(
  { headers }: IncomingMessage,
  size: number,
  etag: string,
): parseRange.Range | 'outside' | undefined {
  if (!headers.range?.startsWith('bytes=') || (headers['if-range'] ?? etag) !== etag) return undefined;
  // A suffix range longer than the file means the whole file, but `range-parser` rejects it. Clamp it first.
  const clamped = headers.range.replace(/^bytes=-(\d+)$/, (_, length) => `bytes=-${Math.min(Number(length), size)}`);
  const ranges = parseRange(size, clamped, { combine: true });
  if (ranges === -1) return 'outside';
  return ranges !== -2 && ranges.length === 1 ? ranges[0] : undefined;
}

export function createSendFile({
  blobs,
  compressedBlobs,
  limits,
}: {
  blobs: BlobStore;
  compressedBlobs: CompressedBlobs;
  limits: Limits;
}): SendFile {
  const maxCached = Math.min(MAX_CACHED_BYTES, limits.cache / 4);
  const pathOf = (key: string): string => {
    const [hash = '', encoding] = key.split('.');
    return encoding ? compressedBlobs.path(hash, encoding as Encoding) : blobs.path(hash);
  };
  const contents = new LRUCache<string, Buffer>({
    maxSize: limits.cache,
    sizeCalculation: (content) => content.length + ENTRY_OVERHEAD_BYTES,
    ignoreFetchAbort: true,
    fetchMethod: (key) => readFile(pathOf(key)),
  });
  // Clients send only a few distinct Accept-Encoding values, so cache the parsed result.
  const preferences = new LRUCache<string, Encoding[]>({
    max: 100,
    memoMethod(accepted) {
      const acceptable = new Negotiator({ headers: { 'accept-encoding': accepted } }).encodings(SMALLEST_FIRST);
      return SMALLEST_FIRST.filter((encoding) => acceptable.includes(encoding));
    },
  });

  const preparedResponses = createPreparedResponses(limits.cache / 2);
  let streaming = 0;

  return async (request, response, fileResponse) => {
    if (preparedResponses.trySend(fileResponse, request, response)) return;
    const { status, headers: fixed, compressible } = fileResponse;
    const { hash, size } = fileResponse.file;
    const { 'accept-encoding': accepted, 'if-none-match': ifNoneMatch, 'if-match': ifMatch } = request.headers;
    const tag = hash.slice(0, 32);
    const headers: OutgoingHttpHeaders = { ...fixed };
    const range = status === 200 ? requestedRange(request, size, `"${tag}"`) : undefined;

    let sizes: CompressedSizes | undefined;
    if (compressible && accepted && !range)
      sizes = compressedBlobs.cachedSizes(hash) ?? (await compressedBlobs.lookUp(hash));
    const encoding = sizes && preferences.memo(String(accepted)).find((each) => sizes[each] > 0);

    if (status === 200) {
      headers.etag = encoding ? `"${tag}-${encoding}"` : `"${tag}"`;
      if (ifMatch && ifMatch !== '*' && !ifMatch.includes(tag))
        return void response.writeHead(412, { 'content-length': 0 }).end();
      if (ifNoneMatch && (ifNoneMatch === '*' || ifNoneMatch.includes(tag))) {
        // The client's copy is valid in whichever encoding it has, so return that copy's own ETag.
        headers.etag = ifNoneMatch.match(/"[\w-]+"/g)?.find((each) => each.includes(tag)) ?? headers.etag;
        return void response.writeHead(304, headers).end();
      }
    }
    if (range === 'outside')
      return void response.writeHead(416, { 'content-range': `bytes */${size}`, 'content-length': 0 }).end();

    const totalBytes = encoding && sizes ? sizes[encoding] : size;
    const start = range ? range.start : 0;
    const end = range ? range.end + 1 : totalBytes;
    const code = range ? 206 : status;
    if (range) headers['content-range'] = `bytes ${range.start}-${range.end}/${size}`;
    if (encoding) headers['content-encoding'] = encoding;
    headers['content-length'] = end - start;
    if (request.method === 'HEAD') return void response.writeHead(code, headers).end();

    const key = encoding ? `${hash}.${encoding}` : hash;
    if (totalBytes > maxCached) {
      const bytes = Math.min(end - start, ++streaming > MAX_LARGE_BUFFERS ? BUFFER_BYTES.usual : BUFFER_BYTES.large);
      return streamFile(pathOf(key), start, end, response, () => response.writeHead(code, headers), bytes).finally(
        () => streaming--,
      );
    }
    const content = contents.get(key) ?? (await contents.forceFetch(key));
    response.writeHead(code, headers).end(range ? content.subarray(start, end) : content);
    // Compressed copies are made in the background. Cache the response only once none is pending, or the larger version
    // would go on being served.
    const isFinal = !sizes || (sizes.br > 0 && sizes.gzip > 0);
    if (code === 200 && isFinal) preparedResponses.store(fileResponse, request, headers, content);
  };
}
