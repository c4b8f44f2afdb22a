import { z } from 'zod';
import { type App, type Apps, checkNotPreview } from '../apps/apps.js';
import type { Previews } from '../apps/previews.js';
import { startsLikeArchive } from '../deploy/archive.js';
import { type Deployed, type Deployer, liveLine } from '../deploy/deployer.js';
import { privateLine } from '../deploy/push-outcome.js';
import type { UnderWay } from '../deploy/under-way.js';
import type { Repositories } from '../git/repositories.js';
import type { Addresses } from '../lib/addresses.js';
import { BerthError, UsageError } from '../lib/errors.js';
import { quoted } from '../lib/text.js';
import { count } from '../lib/units.js';
import type { Uploader } from '../publish/upload.js';
import { visibilityOf } from '../sharing/targets.js';
import { allowSecrets, asOneFile, flag, standardInput, yourName } from './arguments.js';
import { type Call, type Command, command } from './command.js';
import { type SentOptions, withSent } from './input.js';
import { noSuchBranch } from './set-command.js';

interface Options extends SentOptions {
  apps: Apps;
  previews: Previews;
  repositories: Repositories;
  deployer: Deployer;
  underWay: UnderWay;
  uploader: Uploader;
  addresses: Addresses;
}

export function deployCommand(options: Options): Command {
  const { apps, previews, repositories, deployer, underWay, uploader, addresses } = options;

  async function previewOf(app: App, branch: string): Promise<App> {
    const branches = await repositories.branches(checkNotPreview(app).id);
    if (!branches.includes(branch)) throw noSuchBranch(app, branch, branches, addresses);
    if (branch !== app.branch) return previews.ensure(app, branch);
    throw new UsageError({
      message: `${quoted(branch)} is the deploy branch.`,
      fix: 'Leave out --preview, or name another.',
    });
  }

  function fromInput(
    { name, as, allowSecrets }: { name: string; as?: string; allowSecrets: boolean },
    call: Call,
  ): Promise<Deployed> {
    const { caller, say, signal } = call;
    return withSent(call, { as, type: 'application/x-tar', line: `deploy ${name} -` }, options, async (sent) => {
      const { created: _, ...deployed } = await uploader.upload({
        caller,
        name,
        sent,
        mode: 'replace',
        message: 'Upload',
        allowSecrets,
        say,
        signal,
      });
      return deployed;
    });
  }

  return command({
    name: 'deploy',
    summary: 'Deploy the deploy branch again, an archive, or a preview of another branch',
    details: [
      "With '-' it reads a zip, a tar or a tar.gz from standard input, or with --as one file, as 'publish' does.",
    ],
    examples: ['deploy blog', 'deploy blog - < site.tar.gz', 'deploy blog --cancel'],
    role: 'user',
    scope: 'deploy',
    needs: 'push',
    args: z.object({
      name: yourName,
      from: standardInput,
      as: asOneFile,
      allowSecrets,
      preview: z.string().optional().meta({ label: 'BRANCH', description: 'Give that branch a URL of its own' }),
      fresh: flag('Build with an empty cache'),
      cancel: flag('End the deploys that are running or waiting, and start none'),
    }),
    positional: ['name', 'from'],
    audit: ({ name, from, cancel, preview }) =>
      `${name}${from ? ' (upload)' : cancel ? ' (cancel)' : preview ? ' (preview)' : ''}`,
    async run(
      { from, preview, fresh, cancel, ...args },
      call,
    ): Promise<Deployed | { name: string; cancelled: number }> {
      const { name, as, allowSecrets } = args;
      const { caller, say, signal, stdin } = call;
      if ([from, cancel, preview !== undefined || fresh].filter(Boolean).length > 1)
        throw new UsageError({ message: "'-' and --cancel go with no other flag.", fix: 'Leave one out.' });
      if (from || as !== undefined) return fromInput(args, call);
      if (!cancel && stdin && (await startsLikeArchive(stdin))) {
        const message = "An archive came on standard input, but there is no '-' to say so. Nothing was deployed.";
        throw new UsageError({ message, fix: 'Send it to', command: `deploy ${name} -` });
      }
      const app = await apps.get(caller, name);
      if (cancel)
        return {
          name,
          cancelled: await underWay.end(
            app.id,
            new BerthError({ code: 'cancelled', message: 'The deploy was cancelled.' }),
          ),
        };
      const target = preview === undefined ? app : await previewOf(app, preview);
      const deployed = await deployer.deploy({ appId: target.id, caller, fresh, allowSecrets, say, signal });
      if (visibilityOf(target) === 'private') say(privateLine(target, addresses));
      return deployed;
    },
    render(result) {
      if (!('cancelled' in result)) return [liveLine(result)];
      return [
        result.cancelled > 0
          ? `Cancelled ${count(result.cancelled, 'deploy')}.`
          : `${result.name} has no deploy under way.`,
      ];
    },
  });
}
