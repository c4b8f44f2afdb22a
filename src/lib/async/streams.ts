import type { Readable } from 'node:stream';
import { StringDecoder } from 'node:string_decoder';

/** Passes chunks through, and throws once there have been more than `limit` bytes. */
export async function* limitBytes(
  chunks: AsyncIterable<Buffer>,
  limit: number,
  createError: () => Error,
): AsyncGenerator<Buffer> {
  let total = 0;
  for await (const chunk of chunks) {
    total += chunk.length;
    if (total > limit) throw createError();
    yield chunk;
  }
}

/** Consumes a stream and keeps its first `limit` bytes. Returns a function that gives the text kept so far. */
export function collectText(stream: Readable, limit: number): () => string {
  const chunks: Buffer[] = [];
  let remaining = limit;
  stream.on('data', (chunk: Buffer) => {
    if (remaining > 0) chunks.push(chunk.subarray(0, remaining));
    remaining -= chunk.length;
  });
  return () => Buffer.concat(chunks).toString();
}

/** Passes bytes through with each `from` replaced by `to`, even where a match spans two chunks. Both must be ASCII. */
export async function* replaceInStream(
  chunks: AsyncIterable<Uint8Array>,
  from: string,
  to: string,
): AsyncGenerator<Buffer> {
  let pending = '';
  for await (const chunk of chunks) {
    const pieces = (pending + Buffer.from(chunk).toString('latin1')).split(from);
    const last = pieces.pop() ?? '';
    const safe = Math.max(0, last.length - from.length + 1);
    pending = last.slice(safe);
    yield Buffer.from([...pieces, last.slice(0, safe)].join(to), 'latin1');
  }
  yield Buffer.from(pending, 'latin1');
}

/** Calls `onLine` with each line of a stream's text. Lines are truncated to `maxLength`. */
export function eachLine(stream: Readable, maxLength: number, onLine: (line: string) => void): void {
  const decoder = new StringDecoder();
  let partial = '';
  stream.on('data', (chunk: Buffer) => {
    const pieces = (partial + decoder.write(chunk)).split('\n');
    partial = (pieces.pop() ?? '').slice(0, maxLength);
    for (const piece of pieces) onLine(piece.slice(0, maxLength));
  });
  stream.on('end', () => partial && onLine(partial));
}

/** Slows a flowing stream to about `bytesPerSecond`, which applies backpressure to its writer. */
export function throttle(stream: Readable, bytesPerSecond: number): void {
  let bytesSincePause = 0;
  stream.on('data', (chunk: Buffer) => {
    bytesSincePause += chunk.length;
    if (bytesSincePause < bytesPerSecond / 4) return;
    bytesSincePause = 0;
    stream.pause();
    setTimeout(() => stream.resume(), 250);
  });
}
