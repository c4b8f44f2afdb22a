import { z } from 'zod';
import { UsageError } from '../lib/errors.js';
import { count } from '../lib/units.js';
import { hashArgument } from '../publish/file-list.js';
import type { PieceState, Pieces } from '../publish/pieces.js';
import type { Uploader } from '../publish/upload.js';
import { yourName } from './arguments.js';
import { type Command, command } from './command.js';
import { type SentOptions, withSent } from './input.js';

const hash = hashArgument.meta({ label: 'HASH', description: "The SHA-256 of the file's bytes" });
const bytes = z.coerce.number({ error: 'must be a number of bytes' }).int().min(0);
const render = ({ received, complete }: PieceState): string[] => [
  complete ? 'The server has the whole file.' : `The server has ${count(received, 'byte')} of the file.`,
];

/** Returns the commands for incremental publishing, which upload only the files that the server lacks. */
export function uploadCommands(options: SentOptions & { uploader: Uploader; pieces: Pieces }): Command[] {
  const { uploader, pieces } = options;
  const sending = { role: 'user', scope: 'deploy', needs: 'push' } as const;

  const check = command({
    ...sending,
    name: 'upload check',
    summary: 'List the files in a manifest that need to be uploaded',
    details: [
      'This reads {"files": [{"path", "hash", "size"}]} from standard input. Send each missing file with \'upload put\', then give the same manifest to \'publish\'.',
    ],
    args: z.object({ name: yourName }),
    positional: ['name'],
    run: ({ name }, call) =>
      withSent(call, { line: `upload check ${name}` }, options, async ({ files }) => ({
        missing: await uploader.missing(call.caller, name, files),
      })),
    render: ({ missing }) => missing.map((each) => `${each.hash} ${each.received}`),
  });

  const put = command({
    ...sending,
    name: 'upload put',
    summary: "Upload a file's contents, or resume an upload",
    details: ['Uploaded bytes are kept for a day, even if the connection breaks or the server restarts.'],
    args: z.object({
      hash,
      size: bytes.meta({ label: 'BYTES', description: 'The length of the whole file' }),
      offset: bytes.default(0).meta({ label: 'BYTES', description: 'Where in the file these bytes start' }),
    }),
    positional: ['hash', 'size'],
    run(args, { caller, stdin: input, signal }) {
      if (input) return pieces.put(caller, { ...args, input, signal });
      throw new UsageError({ message: 'A file cannot be sent from here.', fix: 'Send it on standard input.' });
    },
    render,
  });

  const status = command({
    ...sending,
    name: 'upload status',
    summary: 'Show how much of a file has been uploaded',
    args: z.object({ hash }),
    positional: ['hash'],
    run: (args, { caller }) => pieces.state(caller, args.hash),
    render,
  });

  return [check, put, status];
}
