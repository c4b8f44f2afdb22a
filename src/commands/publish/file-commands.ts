import { isUtf8 } from 'node:buffer';
import { z } from 'zod';
import type { Apps } from '../../core/apps/apps.js';
import type { ReleaseSource, ReleaseSourceReader } from '../../deploy/publish/release-source.js';
import { BerthError, UsageError } from '../../lib/errors.js';
import { formatBytes } from '../../lib/text/units.js';
import { appNameArg, wholeNumber } from '../framework/arguments.js';
import { type CommandContext, defineCommand } from '../framework/command.js';
import { formatTable } from '../framework/text-layout.js';

const MAX_SHOWN_BYTES = 1e6;

const releaseArg = wholeNumber(1e9)
  .optional()
  .meta({ label: 'N', description: 'The release number (default: the live release)' });
const versionOf = (source: ReleaseSource): { release: number; commit: string } => ({
  release: source.release.number,
  commit: source.release.commit,
});

/** Returns the commands that read a release's source files. */
export function fileCommands({ apps, releaseSources }: { apps: Apps; releaseSources: ReleaseSourceReader }) {
  const readDefaults = { role: 'user', scope: 'read', needs: 'push', anonymous: true } as const;

  async function withSource<T>(
    args: { name: string; release?: number },
    context: CommandContext,
    use: (source: ReleaseSource) => Promise<T>,
  ): Promise<T> {
    return releaseSources(await apps.get(context.caller, args.name), args.release, use);
  }

  const files = defineCommand({
    ...readDefaults,
    name: 'files',
    topic: 'deploying',
    summary: 'List the source files of a release',
    args: z.object({ name: appNameArg, release: releaseArg }),
    positional: ['name'],
    run: (args, context) =>
      withSource(args, context, async (source) => ({
        ...versionOf(source),
        files: (await source.list()).map(({ oid: _, ...file }) => file),
      })),
    render: (listed, view) =>
      formatTable(
        listed.files,
        [
          { title: 'SIZE', value: (row) => (row.kind === 'link' ? 'link' : formatBytes(row.size)) },
          { title: 'PATH', value: (row) => row.path },
        ],
        view,
      ),
  });

  const cat = defineCommand({
    ...readDefaults,
    name: 'cat',
    topic: 'deploying',
    summary: 'Print a source file of a release',
    details: [`At a terminal or with --json, the file can be at most ${formatBytes(MAX_SHOWN_BYTES)}.`],
    examples: ['cat blog index.html > index.html'],
    args: z.object({
      name: appNameArg,
      path: z.string().meta({ label: 'PATH', description: "The file's path, as listed by 'files'" }),
      release: releaseArg,
    }),
    positional: ['name', 'path'],
    run: ({ path, ...args }, context) =>
      withSource(args, context, async (source) => {
        const file = await source.file(path);
        const metadata = { ...versionOf(source), path, size: file.size };
        if (context.download) return context.download(metadata, file.chunks());
        if (file.size > MAX_SHOWN_BYTES) {
          const message = `The file is ${formatBytes(file.size)}, which is too large to show here.`;
          throw new BerthError({
            code: 'too_large',
            message,
            fix: 'To download it',
            command: `cat ${args.name} PATH > FILE`,
          });
        }
        const bytes = await file.content();
        const encoding = isUtf8(bytes) && !bytes.includes(0) ? 'utf8' : 'base64';
        return { ...metadata, encoding, content: bytes.toString(encoding) };
      }),
    render: (file) =>
      file?.encoding === 'utf8' ? file.content.replace(/\r?\n$/, '').split(/\r?\n/) : ['This is not a text file.'],
  });

  const archive = defineCommand({
    ...readDefaults,
    name: 'archive',
    topic: 'deploying',
    summary: 'Download the source files of a release as a tar.gz',
    examples: ['archive blog --release 7 > blog.tar.gz'],
    args: z.object({ name: appNameArg, release: releaseArg }),
    positional: ['name'],
    run: (args, context) =>
      withSource(args, context, (source) => {
        const path = `${args.name}-${source.release.number}.tar.gz`;
        if (context.download) return context.download({ ...versionOf(source), path }, source.tarball());
        const fix = `Use GET /api/v1/sites/${args.name}/archive, or run this over ssh from your own shell: archive ${args.name} > FILE`;
        throw new UsageError({ message: 'An archive cannot be shown here.', fix });
      }),
    render: () => [],
  });

  return [files, cat, archive];
}
