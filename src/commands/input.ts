import { buffer } from 'node:stream/consumers';
import { MAX_TOTAL_BYTES } from '../apps/variables.js';
import { BerthError, UsageError } from '../lib/errors.js';
import { capped } from '../lib/streams.js';
import { decodeUnicode } from '../lib/text.js';
import { formatBytes } from '../lib/units.js';
import type { Call } from './command.js';

/** All of an app's variables, with room for UTF-16 and for comments. */
const MAX_INPUT_BYTES = 5 * MAX_TOTAL_BYTES;

/** A small file from standard input. `line` is the command that sends one. */
export function readInput({ stdin }: Call, line: string): Promise<Buffer> {
  if (!stdin)
    throw new UsageError({
      message: 'A file cannot be sent from here.',
      fix: `From your own shell, give ssh the command: ${line} < FILE`,
    });
  const tooLong = (): Error =>
    new BerthError({
      code: 'limit',
      message: `That is more than ${formatBytes(MAX_INPUT_BYTES)}, which is the limit.`,
      fix: 'Check that it is the right file.',
    });
  return buffer(capped(stdin, MAX_INPUT_BYTES, tooLong));
}

/** The same as text, without the line break at its end. `what` names it. */
export async function readText(call: Call, what: string, line: string): Promise<string> {
  return decodeUnicode(await readInput(call, line), what).replace(/\r?\n$/, '');
}
