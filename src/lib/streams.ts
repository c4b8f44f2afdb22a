import type { Readable } from 'node:stream';

/** Passes chunks through, and throws once there have been more than `limit` bytes. */
export async function* capped(
  chunks: AsyncIterable<Buffer>,
  limit: number,
  refusal: () => Error,
): AsyncGenerator<Buffer> {
  let total = 0;
  for await (const chunk of chunks) {
    total += chunk.length;
    if (total > limit) throw refusal();
    yield chunk;
  }
}

/** Keeps a stream flowing, and returns a function that gives the first `limit` bytes of it so far, as text. */
export function collect(stream: Readable, limit: number): () => string {
  const chunks: Buffer[] = [];
  let room = limit;
  stream.on('data', (chunk: Buffer) => {
    if (room > 0) chunks.push(chunk.subarray(0, room));
    room -= chunk.length;
  });
  return () => Buffer.concat(chunks).toString();
}
