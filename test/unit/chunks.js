// Helpers for checking that a stream's reader works with any chunk size.
import { Readable } from 'node:stream';
import fc from 'fast-check';

export const smallChunkSize = fc.integer({ min: 1, max: 9 });

export const splitIntoChunks = (bytes, size) =>
  Array.from({ length: Math.ceil(bytes.length / size) }, (_, index) =>
    bytes.subarray(index * size, (index + 1) * size),
  );

export const chunkedStream = (text, size, encoding) =>
  Readable.from(splitIntoChunks(Buffer.from(text, encoding), size));
