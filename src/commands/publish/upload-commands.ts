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
    summary: 'List the files in a manifest that need to be uploaded',
    details: [
      'This reads {"files": [{"path", "hash", "size"}]} from standard input. Send each missing file with \'upload put\', then give the same manifest to \'publish\'.',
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
    summary: "Upload a file's contents, or resume an upload",
    details: ['Uploaded bytes are kept for a day, even if the connection breaks or the server restarts.'],
    args: z.object({
      hash: hashArg,
      size: bytesArg.meta({ label: 'BYTES', description: 'The length of the whole file' }),
      offset: bytesArg.default(0).meta({ label: 'BYTES', description: 'Where in the file these bytes start' }),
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
