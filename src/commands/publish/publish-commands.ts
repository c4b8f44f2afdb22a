import { z } from 'zod';
import type { Permissions } from '../../core/access/permissions.js';
import type { Caller } from '../../core/accounts/caller.js';
import type { AppSettings, Apps } from '../../core/apps/apps.js';
import { generateFriendlyName } from '../../core/apps/friendly-name.js';
import type { AppControls } from '../../deploy/pipeline/app-controls.js';
import { type DeployResult, formatLiveMessage } from '../../deploy/pipeline/deployer.js';
import type { AnonymousSites } from '../../deploy/publish/anonymous-sites.js';
import type { Fork } from '../../deploy/publish/fork.js';
import type { Uploader, UploadRequest } from '../../deploy/publish/uploader.js';
import { BerthError, errorCode } from '../../lib/errors.js';
import {
  allowSecretsFlag,
  appNameArg,
  downloadLimitArg,
  expiryArg,
  flag,
  newNameArg,
  singleFileArg,
  tagsArg,
} from '../framework/arguments.js';
import { type CommandContext, defineCommand } from '../framework/command.js';
import { type UploadInputOptions, withUploadedFiles } from '../framework/stdin.js';
import { type AppSummaryOptions, describeApp, releaseUrl } from '../resources/app-summary.js';

const MAX_NAME_RETRIES = 5;

/** The result of `publish`, `patch` and `fork`. */
export interface PublishResult extends DeployResult {
  created: boolean;
  /** The URL of this particular release, which works for as long as the release is kept. Null for an app. */
  releaseUrl: string | null;
  remote: string;
  expiresAt: string | null;
  warnings: string[];
  claimToken?: string;
  /** The command that claims an anonymously published site. */
  claimCommand?: string;
}

interface PublishCommandOptions extends AppSummaryOptions, UploadInputOptions {
  apps: Apps;
  appControls: AppControls;
  uploader: Uploader;
  anonymousSites: AnonymousSites;
  fork: Fork;
  permissions: Permissions;
}

const uploadFlags = {
  as: singleFileArg,
  message: z
    .string()
    .max(2000, { error: 'can have at most 2,000 characters' })
    .optional()
    .meta({ label: 'TEXT', short: 'm', description: 'The commit message' }),
  ifMatch: z.string().optional().meta({
    label: 'COMMIT',
    description:
      'Fail unless the site is still at this commit or release number, so that you do not overwrite a newer change',
  }),
  allowSecrets: allowSecretsFlag,
};

/** Returns the commands that publish without git: `publish`, `patch`, `fork` and `claim`. */
export function publishCommands(options: PublishCommandOptions) {
  const { apps, releases, appControls, uploader, anonymousSites, fork, permissions, addresses } = options;
  const publishDefaults = { role: 'user', scope: 'deploy', needs: 'push', anonymous: true } as const;

  /**
   * Runs `work`, which deploys something, and builds the command's result. Progress lines that start with "Warning: "
   * are also collected in the result's `warnings`.
   */
  async function runAndSummarise(
    context: CommandContext,
    work: (say: CommandContext['progress']) => Promise<DeployResult & { created: boolean; claimToken?: string }>,
  ): Promise<PublishResult> {
    const warnings: string[] = [];
    const result = await work((line) => {
      if (line.startsWith('Warning: ')) warnings.push(line.slice('Warning: '.length));
      context.progress(line);
    });
    const app = await apps.get(context.caller, result.name);
    const release = await releases.find(app.id, result.release);
    return {
      ...{ ...result, warnings, remote: addresses.remote(app.name), expiresAt: app.expires_at?.toISOString() ?? null },
      releaseUrl: release ? releaseUrl(release, app, options) : null,
      ...(result.claimToken && { claimCommand: `${addresses.ssh()}claim ${result.claimToken}` }),
    };
  }

  /**
   * Publishes to a new site with a generated name. If the upload fails, the site is removed, because the caller never
   * learns its name.
   */
  async function publishWithGeneratedName(
    request: Omit<UploadRequest, 'name' | 'mode'>,
    tries = 0,
  ): ReturnType<Uploader['upload']> {
    const name = generateFriendlyName(tries);
    return uploader.upload({ ...request, name, mode: 'create' }).catch(async (error: unknown) => {
      const nameTaken = ['name_taken', 'exists'].includes(errorCode(error) ?? '');
      if (nameTaken && tries < MAX_NAME_RETRIES) return publishWithGeneratedName(request, tries + 1);
      const created = nameTaken ? undefined : await apps.find(request.caller, name);
      if (created) await appControls.remove(created);
      throw error;
    });
  }

  async function checkCanChangeSettings(
    caller: Caller,
    name: string | undefined,
    settings: Partial<AppSettings>,
  ): Promise<void> {
    if (caller.anonymous && (settings.public !== undefined || settings.expires_at !== undefined)) {
      const message = 'A site with no account is public, and its expiry is fixed.';
      throw new BerthError({ code: 'forbidden', message, fix: 'Claim it, or publish with a token.' });
    }
    if (name && Object.values(settings).some((value) => value !== undefined))
      await permissions.grant(caller, name, 'admin');
  }

  const publish = defineCommand({
    ...publishDefaults,
    name: 'publish',
    topic: 'deploying',
    featured: true,
    summary: "Publish files without git, replacing all of a site's files",
    details: [
      'Standard input can be a zip, a tar, a tar.gz, an HTML page, a JSON list of files or, with --as, any single file. The files are committed to the git repository of the site, and deployed as if you had pushed them. If everything is inside one folder, that folder becomes the root of the site.',
    ],
    examples: ['publish < site.zip', 'publish notes --as report.pdf --expires 7d < report.pdf'],
    args: z.object({
      name: appNameArg.optional().meta({
        ...appNameArg.meta(),
        description: 'The site, which is created if it does not exist (default: a generated name)',
      }),
      ...uploadFlags,
      new: flag('Fail if the name is in use'),
      private: flag('Make the site private before anything goes live'),
      spa: flag('Serve index.html for unknown pages, as a single-page app needs'),
      expires: expiryArg.optional().meta({ ...expiryArg.meta() }),
      downloads: downloadLimitArg.optional().meta({ ...downloadLimitArg.meta() }),
      labels: tagsArg(
        "A label for finding the site with 'ls --tag'; can be repeated, and replaces the existing labels",
      ),
    }),
    positional: ['name'],
    audit: ({ name }, result?: PublishResult) => name ?? result?.name ?? '',
    async run({ name, as, message = 'Upload', ifMatch, allowSecrets, ...args }, context): Promise<PublishResult> {
      const { caller, signal } = context;
      const settings = {
        ...(args.private && { public: false, password: null }),
        ...{
          spa: args.spa || undefined,
          expires_at: args.expires,
          downloads: args.downloads,
          labels: args.labels.length > 0 ? args.labels : undefined,
        },
      };
      await checkCanChangeSettings(caller, name, settings);
      return withUploadedFiles(context, { as, line: `publish ${name ?? ''}` }, options, (payload) =>
        runAndSummarise(context, (progress) => {
          const request = { caller, payload, message, ifMatch, settings, allowSecrets, progress, signal };
          if (name !== undefined) return uploader.upload({ ...request, name, mode: args.new ? 'create' : 'replace' });
          return caller.anonymous && !caller.onlyApp
            ? anonymousSites.publish(request)
            : publishWithGeneratedName(request);
        }),
      );
    },
    render: (result) => [formatLiveMessage(result)],
  });

  const patch = defineCommand({
    ...publishDefaults,
    name: 'patch',
    topic: 'deploying',
    summary: "Change or delete some of a site's files, and keep the rest",
    details: [
      "This accepts the same input as 'publish'. The change is applied to the newest commit or, after a rollback, to the live commit.",
    ],
    examples: ['patch blog --as css/main.css < main.css', 'patch blog --delete old.html'],
    args: z.object({
      name: appNameArg,
      delete: z
        .array(z.string())
        .default([])
        .meta({ label: 'PATH', description: 'A file or folder to remove; can be repeated' }),
      ...uploadFlags,
    }),
    positional: ['name'],
    audit: ({ name }) => name,
    run: ({ name, delete: deletedPaths, as, message = 'Patch', ...rest }, context): Promise<PublishResult> =>
      withUploadedFiles(
        context,
        { as, line: `patch ${name}`, optional: deletedPaths.length > 0 },
        options,
        ({ archive, files }) => {
          const payload = { archive, files: [...files, ...deletedPaths.map((path) => ({ path, delete: true }))] };
          const { caller, signal } = context;
          return runAndSummarise(context, (progress) =>
            uploader.upload({ ...rest, caller, name, payload, mode: 'patch', message, progress, signal }),
          );
        },
      ),
    render: (result) => [formatLiveMessage(result)],
  });

  const forkCommand = defineCommand({
    role: 'user',
    scope: 'deploy',
    needs: 'deploy',
    name: 'fork',
    topic: 'deploying',
    summary: 'Create your own site or app from the live release of another',
    details: [
      'The fork gets the git history up to that release, and is private unless the original is public. Environment variables, data, domains and sharing are not copied.',
    ],
    args: z.object({ name: appNameArg, to: newNameArg.meta({ ...newNameArg.meta(), label: 'NEW' }) }),
    positional: ['name', 'to'],
    audit: ({ name, to }) => `${name} ${to}`,
    run: ({ name, to }, context) =>
      runAndSummarise(context, async (progress) => ({
        ...(await fork(await apps.get(context.caller, name), to, { ...context, progress })),
        created: true,
      })),
    render: (result) => [formatLiveMessage(result), `To work on it: git clone ${result.remote}`],
  });

  const claim = defineCommand({
    role: 'user',
    scope: 'deploy',
    name: 'claim',
    topic: 'deploying',
    summary: 'Claim a site that was published without an account',
    details: ['The site becomes yours and no longer expires, and its claim token stops working.'],
    args: z.object({
      token: z
        .string()
        .meta({ label: 'TOKEN', description: 'The claim token that was returned when the site was published' }),
    }),
    positional: ['token'],
    audit: (_, claimed?: Awaited<ReturnType<typeof describeApp>>) => claimed?.name ?? '',
    run: async ({ token }, { caller }) => describeApp(await anonymousSites.claim(caller, token), options),
    render: ({ name, url, remote }, { prefix }) => [
      `${url} is yours.`,
      `To work on it: git clone ${remote}`,
      `For a better name: ${prefix}rename ${name} NEW`,
    ],
  });

  return [publish, patch, forkCommand, claim];
}
