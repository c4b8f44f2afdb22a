import { addAbortSignal } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import type { Limits } from '../../config/limits.js';
import { MAX_TOTAL_BYTES } from '../../core/apps/env-vars.js';
import { detectPayload, type PublishPayload } from '../../deploy/publish/payload.js';
import { createSpool } from '../../deploy/publish/spool.js';
import { unlessAborted } from '../../lib/async/abort-signals.js';
import { limitBytes } from '../../lib/async/streams.js';
import { BerthError, UsageError } from '../../lib/errors.js';
import { decodeUnicode, quoted } from '../../lib/text/strings.js';
import { formatBytes } from '../../lib/text/units.js';
import type { BlobStore } from '../../storage/blobs/blob-store.js';
import type { CommandContext } from './command.js';

/**
 * The most that `readStdin` accepts. It leaves room for a .env file that holds the maximum size of environment
 * variables, even if the file is in UTF-16 and has comments.
 */
const MAX_INPUT_BYTES = 5 * MAX_TOTAL_BYTES;

function noStdinError(line: string): UsageError {
  const fix = `Run this over ssh from your own shell: ${line.trim()} < FILE`;
  return new UsageError({ message: 'A file cannot be sent from here.', fix });
}

export interface UploadInputOptions {
  blobs: BlobStore;
  limits: Limits;
}

/**
 * Calls `use` with the files uploaded to a command. They are read from standard input, unless the interface has already
 * received them.
 *
 * `as` makes the input a single file with that name, and `type` is the input's content type. `line` is the command to
 * suggest if there is no standard input. With `optional`, standard input is read only if `as` is given.
 */
export async function withUploadedFiles<T>(
  { payload, stdin, signal }: CommandContext,
  { as, type, line, optional }: { as?: string; type?: string; line: string; optional?: boolean },
  { blobs, limits }: UploadInputOptions,
  use: (sent: PublishPayload) => Promise<T>,
): Promise<T> {
  if (payload || (optional && as === undefined)) return use(payload ?? { files: [] });
  if (!stdin) throw noStdinError(line);
  const spool = createSpool(blobs, limits.push);
  try {
    const { payload: files, fields = {} } = await detectPayload(
      await spool.add(addAbortSignal(signal, stdin)),
      { as, type },
      limits,
    );
    const [unexpectedKey] = Object.keys(fields);
    if (unexpectedKey)
      throw new UsageError({
        message: `Here the JSON can have only 'files', and not ${quoted(unexpectedKey)}.`,
        fix: 'Pass that option on the command line.',
      });
    return await use(files);
  } finally {
    await spool.discard();
  }
}

/** Reads a small file from standard input. `line` is the command to suggest if there is no standard input. */
export function readStdin({ stdin, signal }: CommandContext, line: string): Promise<Buffer> {
  if (!stdin) throw noStdinError(line);
  const tooLong = (): Error =>
    new BerthError({
      code: 'limit',
      message: `The input is more than ${formatBytes(MAX_INPUT_BYTES)}, which is the limit.`,
      fix: 'Check that it is the right file.',
    });
  return unlessAborted(buffer(limitBytes(stdin, MAX_INPUT_BYTES, tooLong)), signal);
}

/** Reads standard input as text, without its trailing line break. `what` names the value in error messages. */
export async function readStdinText(context: CommandContext, what: string, line: string): Promise<string> {
  return decodeUnicode(await readStdin(context, line), what).replace(/\r?\n$/, '');
}
