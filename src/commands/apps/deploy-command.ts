import { z } from 'zod';
import type { Addresses } from '../../config/addresses.js';
import { visibilityOf } from '../../core/access/targets.js';
import { type App, type Apps, checkNotPreview } from '../../core/apps/apps.js';
import type { Previews } from '../../core/apps/previews.js';
import type { ActiveDeploys } from '../../deploy/pipeline/active-deploys.js';
import { startsLikeArchive } from '../../deploy/pipeline/archive.js';
import { type Deployer, type DeployResult, formatLiveMessage } from '../../deploy/pipeline/deployer.js';
import type { Uploader } from '../../deploy/publish/uploader.js';
import { formatPrivateNotice } from '../../deploy/push/post-receive.js';
import { BerthError, UsageError } from '../../lib/errors.js';
import { quoted } from '../../lib/text/strings.js';
import { formatCount } from '../../lib/text/units.js';
import type { Repositories } from '../../storage/git/repositories.js';
import { allowSecretsFlag, appNameArg, flag, singleFileArg, stdinArg } from '../framework/arguments.js';
import { type CommandContext, defineCommand } from '../framework/command.js';
import { type UploadInputOptions, withUploadedFiles } from '../framework/stdin.js';
import { noSuchBranchError } from '../resources/set-command.js';

interface DeployCommandOptions extends UploadInputOptions {
  apps: Apps;
  previews: Previews;
  repositories: Repositories;
  deployer: Deployer;
  activeDeploys: ActiveDeploys;
  uploader: Uploader;
  addresses: Addresses;
}

/** Returns the `deploy` command, which deploys a branch or an archive, or cancels active deploys. */
export function deployCommand(options: DeployCommandOptions) {
  const { apps, previews, repositories, deployer, activeDeploys, uploader, addresses } = options;

  async function ensurePreview(app: App, branch: string): Promise<App> {
    const branches = await repositories.branches(checkNotPreview(app).id);
    if (!branches.includes(branch)) throw noSuchBranchError(app, branch, branches, addresses);
    if (branch !== app.branch) return previews.ensure(app, branch);
    throw new UsageError({
      message: `${quoted(branch)} is the deploy branch.`,
      fix: 'Leave out --preview, or name another branch.',
    });
  }

  function deployFromStdin(
    { name, as, allowSecrets }: { name: string; as?: string; allowSecrets: boolean },
    context: CommandContext,
  ): Promise<DeployResult> {
    const { caller, progress, signal } = context;
    return withUploadedFiles(
      context,
      { as, type: 'application/x-tar', line: `deploy ${name} -` },
      options,
      async (payload) => {
        const { created: _, ...deployed } = await uploader.upload({
          caller,
          name,
          payload,
          mode: 'replace',
          message: 'Upload',
          allowSecrets,
          progress,
          signal,
        });
        return deployed;
      },
    );
  }

  return defineCommand({
    name: 'deploy',
    topic: 'deploying',
    summary: 'Redeploy, or deploy an archive or a branch preview',
    details: [
      "By default, this deploys the newest commit of the deploy branch, which is the branch whose pushes go live. With '-', it deploys a zip, tar or tar.gz from standard input, like 'publish'. With --as, it deploys a single file from standard input.",
    ],
    examples: ['deploy blog', 'deploy blog - < site.tar.gz', 'deploy blog --cancel'],
    role: 'user',
    scope: 'deploy',
    needs: 'push',
    args: z.object({
      name: appNameArg,
      from: stdinArg,
      as: singleFileArg,
      allowSecrets: allowSecretsFlag,
      preview: z
        .string()
        .optional()
        .meta({ label: 'BRANCH', description: 'Deploy this branch as a preview with its own URL' }),
      fresh: flag('Build with an empty cache'),
      cancel: flag('Cancel running and queued deploys instead of starting one'),
    }),
    positional: ['name', 'from'],
    audit: ({ name, from, cancel, preview }) =>
      `${name}${from ? ' (upload)' : cancel ? ' (cancel)' : preview ? ' (preview)' : ''}`,
    async run(
      { from, preview, fresh, cancel, ...args },
      context,
    ): Promise<DeployResult | { name: string; cancelled: number }> {
      const { name, as, allowSecrets } = args;
      const { caller, progress, signal, stdin } = context;
      if ([from, cancel, preview !== undefined || fresh].filter(Boolean).length > 1)
        throw new UsageError({
          message: "'-', --cancel and --preview or --fresh cannot be combined.",
          fix: 'Leave one out.',
        });
      if (from || as !== undefined) return deployFromStdin(args, context);
      if (!cancel && stdin && (await startsLikeArchive(stdin))) {
        const message = "Standard input contains an archive, but the '-' argument is missing. Nothing was deployed.";
        throw new UsageError({ message, fix: 'To deploy it', command: `deploy ${name} -` });
      }
      const app = await apps.get(caller, name);
      if (cancel)
        return {
          name,
          cancelled: await activeDeploys.cancel(
            app.id,
            new BerthError({ code: 'cancelled', message: 'The deploy was cancelled.' }),
          ),
        };
      const target = preview === undefined ? app : await ensurePreview(app, preview);
      const deployed = await deployer.deploy({ appId: target.id, caller, fresh, allowSecrets, progress, signal });
      if (visibilityOf(target) === 'private') progress(formatPrivateNotice(target, addresses));
      return deployed;
    },
    render(result) {
      if (!('cancelled' in result)) return [formatLiveMessage(result)];
      return [
        result.cancelled > 0
          ? `Cancelled ${formatCount(result.cancelled, 'deploy')}.`
          : `${result.name} has no deploy in progress.`,
      ];
    },
  });
}
