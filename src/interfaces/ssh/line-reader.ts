import type { Readable } from 'node:stream';
import { UsageError } from '../../lib/errors.js';
import { formatBytes } from '../../lib/text/units.js';

/**
 * Yields the lines that a script sends on standard input, without line endings or a byte order mark. The input may be
 * UTF-8 or UTF-16.
 */
export async function* readScriptLines(input: Readable, maxBytes: number): AsyncGenerator<string> {
  let decoder: InstanceType<typeof TextDecoder> | undefined;
  let pending = '';
  for await (const chunk of input as AsyncIterable<Buffer>) {
    decoder ??= new TextDecoder(chunk[0] === 0xff ? 'utf-16le' : chunk[0] === 0xfe ? 'utf-16be' : 'utf-8');
    const lines = (pending + decoder.decode(chunk, { stream: true })).split(/\r\n?|\n/);
    pending = lines.pop() ?? '';
    yield* lines;
    if (pending.length > maxBytes) {
      throw new UsageError({
        message: `A line is longer than ${formatBytes(maxBytes)}, which is the limit.`,
        fix: 'Send one command on each line.',
      });
    }
  }
  if (pending) yield pending;
}
