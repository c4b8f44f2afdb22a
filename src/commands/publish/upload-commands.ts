import { z } from 'zod';
import { hashArgument } from '../../deploy/publish/file-list.js';
import type { ResumableUploadState, ResumableUploads } from '../../deploy/publish/resumable-uploads.js';
import type { Uploader } from '../../deploy/publish/uploader.js';
import { UsageError } from '../../lib/errors.js';
import { formatCount } from '../../lib/text/units.js';
import { appNameArg } from '../framework/arguments.js';
import { defineCommand } from '../framework/command.js';
import { type UploadInputOptions, withUploadedFiles } from '../framework/stdin.js';

const hashArg = hashArgument.meta({ label: 'HASH', description: "The SHA-256 of the file's bytes" });
const bytesArg = z.coerce.number({ error: 'must be a number of bytes' }).int().min(0);
const renderUploadState = ({ received, complete }: ResumableUploadState): string[] => [
  complete ? 'The server has the whole file.' : `The server has ${formatCount(received, 'byte')} of the file.`,
];

/** Returns the commands for incremental publishing, which upload only the files that the server lacks. */
export function uploadCommands(
  options: UploadInputOptions & { uploader: Uploader; resumableUploads: ResumableUploads },
) {
  const { uploader, resumableUploads } = options;
  const uploadDefaults = { role: 'user', scope: 'deploy', needs: 'push' } as const;

  const check = defineCommand({
    ...uploadDefaults,
    name: 'upload check',
    topic: 'deploying',
    summary: 'Check which files in a list the server does not have yet',
    details: [
      'Use this to publish without sending unchanged files again. It reads a JSON list, {"files": [{"path", "hash", "size"}]}, from standard input. For each missing file, it prints the hash and the number of bytes already received. Send each one with \'upload put\', then give the same list to \'publish\'.',
    ],
    args: z.object({ name: appNameArg }),
    positional: ['name'],
    run: ({ name }, context) =>
      withUploadedFiles(context, { line: `upload check ${name}` }, options, async ({ files }) => ({
        missing: await uploader.findMissing(context.caller, name, files),
      })),
    render: ({ missing }) => missing.map((each) => `${each.hash} ${each.received}`),
  });

  const put = defineCommand({
    ...uploadDefaults,
    name: 'upload put',
    topic: 'deploying',
    summary: 'Upload a file from standard input, or resume an upload',
    details: ['Uploaded bytes are kept for a day, even if the connection breaks or the server restarts.'],
    args: z.object({
      hash: hashArg,
      size: bytesArg.meta({ label: 'BYTES', description: 'The length of the whole file' }),
      offset: bytesArg.default(0).meta({
        label: 'BYTES',
        description: 'To resume an upload, the position in the file at which the input starts',
      }),
    }),
    positional: ['hash', 'size'],
    run(args, { caller, stdin: input, signal }) {
      if (input) return resumableUploads.put(caller, { ...args, input, signal });
      throw new UsageError({ message: 'A file cannot be sent from here.', fix: 'Send it on standard input.' });
    },
    render: renderUploadState,
  });

  const status = defineCommand({
    ...uploadDefaults,
    name: 'upload status',
    topic: 'deploying',
    summary: 'Show how much of a file has been uploaded',
    args: z.object({ hash: hashArg }),
    positional: ['hash'],
    run: (args, { caller }) => resumableUploads.state(caller, args.hash),
    render: renderUploadState,
  });

  return [check, put, status];
}
