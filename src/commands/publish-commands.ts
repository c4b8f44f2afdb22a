import { z } from 'zod';
import type { Caller } from '../accounts/caller.js';
import type { Apps, Settings } from '../apps/apps.js';
import type { AppControls } from '../deploy/controls.js';
import { type Deployed, liveLine } from '../deploy/deployer.js';
import { BerthError, errorCode } from '../lib/errors.js';
import { friendlyName } from '../machines/friendly-name.js';
import type { AnonymousSites } from '../publish/anonymous.js';
import type { Fork } from '../publish/fork.js';
import type { Uploader, UploadRequest } from '../publish/upload.js';
import type { Permissions } from '../sharing/permissions.js';
import { type AppOptions, describeApp, releaseUrl } from './app-summary.js';
import { allowSecrets, asOneFile, downloadLimit, expiry, flag, newName, tags, yourName } from './arguments.js';
import { type Call, type Command, command } from './command.js';
import { type SentOptions, withSent } from './input.js';

const NAME_TRIES = 5;

/** The result of `publish`, `patch` and `fork`. */
export interface Published extends Deployed {
  created: boolean;
  /** The URL of this release, which works for as long as the release is kept. Null for an app. */
  releaseUrl: string | null;
  remote: string;
  expiresAt: string | null;
  warnings: string[];
  claimToken?: string;
  /** The command that claims an anonymously published site. */
  claimCommand?: string;
}

interface Options extends AppOptions, SentOptions {
  apps: Apps;
  controls: AppControls;
  uploader: Uploader;
  anonymousSites: AnonymousSites;
  fork: Fork;
  permissions: Permissions;
}

const CHANGE = {
  as: asOneFile,
  message: z
    .string()
    .max(2000, { error: 'can have at most 2,000 characters' })
    .optional()
    .meta({ label: 'TEXT', short: 'm', description: 'The commit message' }),
  ifMatch: z
    .string()
    .optional()
    .meta({ label: 'COMMIT', description: 'Proceed only if the site is still at this commit or release' }),
  allowSecrets,
};

/** Returns the commands that publish without git: `publish`, `patch`, `fork` and `claim`. */
export function publishCommands(options: Options): Command[] {
  const { apps, releases, controls, uploader, anonymousSites, fork, permissions, addresses } = options;
  const publishing = { role: 'user', scope: 'deploy', needs: 'push', anonymous: true } as const;

  async function report(
    call: Call,
    work: (say: Call['say']) => Promise<Deployed & { created: boolean; claimToken?: string }>,
  ): Promise<Published> {
    const warnings: string[] = [];
    const done = await work((line) => {
      if (line.startsWith('Warning: ')) warnings.push(line.slice('Warning: '.length));
      call.say(line);
    });
    const app = await apps.get(call.caller, done.name);
    const release = await releases.find(app.id, done.release);
    return {
      ...{ ...done, warnings, remote: addresses.remote(app.name), expiresAt: app.expires_at?.toISOString() ?? null },
      releaseUrl: release ? releaseUrl(release, app, options) : null,
      ...(done.claimToken && { claimCommand: `${addresses.ssh()}claim ${done.claimToken}` }),
    };
  }

  /**
   * Publishes to a new site with a generated name. If the upload fails, the site is removed, because the caller never
   * learns its name.
   */
  async function underNewName(
    request: Omit<UploadRequest, 'name' | 'mode'>,
    tries = 0,
  ): ReturnType<Uploader['upload']> {
    const name = friendlyName(tries);
    return uploader.upload({ ...request, name, mode: 'create' }).catch(async (error: unknown) => {
      const clash = ['name_taken', 'exists'].includes(errorCode(error) ?? '');
      if (clash && tries < NAME_TRIES) return underNewName(request, tries + 1);
      const made = clash ? undefined : await apps.find(request.caller, name);
      if (made) await controls.remove(made);
      throw error;
    });
  }

  async function checkMaySet(caller: Caller, name: string | undefined, settings: Partial<Settings>): Promise<void> {
    if (caller.anonymous && (settings.public !== undefined || settings.expires_at !== undefined)) {
      const message = 'A site with no account is public, and its expiry is fixed.';
      throw new BerthError({ code: 'forbidden', message, fix: 'Claim it, or publish with a token.' });
    }
    if (name && Object.values(settings).some((value) => value !== undefined))
      await permissions.grant(caller, name, 'admin');
  }

  const publish = command({
    ...publishing,
    name: 'publish',
    summary: "Publish files without git, replacing all of a site's files",
    details: [
      'Standard input can be a zip, a tar, a tar.gz, an HTML page, a JSON list of files or, with --as, any single file. The files are committed to the deploy branch and deployed like a push. If everything is inside one folder, that folder becomes the root.',
    ],
    examples: ['publish < site.zip', 'publish notes --as report.pdf --expires 7d < report.pdf'],
    args: z.object({
      name: yourName
        .optional()
        .meta({
          ...yourName.meta(),
          description: 'The site, which is created if it does not exist (default: a generated name)',
        }),
      ...CHANGE,
      new: flag('Fail if the name is in use'),
      private: flag('Make the site private before anything goes live'),
      spa: flag('Serve index.html for unknown pages'),
      expires: expiry.optional().meta({ ...expiry.meta() }),
      downloads: downloadLimit.optional().meta({ ...downloadLimit.meta() }),
      labels: tags('A label to find it by, replacing any existing labels; can be repeated'),
    }),
    positional: ['name'],
    audit: ({ name }, done?: Published) => name ?? done?.name ?? '',
    async run({ name, as, message = 'Upload', ifMatch, allowSecrets, ...args }, call): Promise<Published> {
      const { caller, signal } = call;
      const settings = {
        ...(args.private && { public: false, password: null }),
        ...{
          spa: args.spa || undefined,
          expires_at: args.expires,
          downloads: args.downloads,
          labels: args.labels.length > 0 ? args.labels : undefined,
        },
      };
      await checkMaySet(caller, name, settings);
      return withSent(call, { as, line: `publish ${name ?? ''}` }, options, (sent) =>
        report(call, (say) => {
          const request = { caller, sent, message, ifMatch, settings, allowSecrets, say, signal };
          if (name !== undefined) return uploader.upload({ ...request, name, mode: args.new ? 'create' : 'replace' });
          return caller.anonymous && !caller.onlyApp ? anonymousSites.publish(request) : underNewName(request);
        }),
      );
    },
    render: (done) => [liveLine(done)],
  });

  const patch = command({
    ...publishing,
    name: 'patch',
    summary: "Change or delete some of a site's files, and keep the rest",
    details: [
      "This accepts the same input as 'publish'. The change is applied to the newest commit or, after a rollback, to the live commit.",
    ],
    examples: ['patch blog --as css/main.css < main.css', 'patch blog --delete old.html'],
    args: z.object({
      name: yourName,
      delete: z
        .array(z.string())
        .default([])
        .meta({ label: 'PATH', description: 'A file or folder to remove; can be repeated' }),
      ...CHANGE,
    }),
    positional: ['name'],
    audit: ({ name }) => name,
    run: ({ name, delete: gone, as, message = 'Patch', ...rest }, call): Promise<Published> =>
      withSent(call, { as, line: `patch ${name}`, optional: gone.length > 0 }, options, ({ archive, files }) => {
        const sent = { archive, files: [...files, ...gone.map((path) => ({ path, delete: true }))] };
        const { caller, signal } = call;
        return report(call, (say) =>
          uploader.upload({ ...rest, caller, name, sent, mode: 'patch', message, say, signal }),
        );
      }),
    render: (done) => [liveLine(done)],
  });

  const forking = command({
    role: 'user',
    scope: 'deploy',
    needs: 'deploy',
    name: 'fork',
    summary: 'Create your own site or app from the live release of another',
    details: [
      'The fork gets the git history up to that release, and is private unless the original is public. Environment variables, data, domains and sharing are not copied.',
    ],
    args: z.object({ name: yourName, to: newName.meta({ ...newName.meta(), label: 'NEW' }) }),
    positional: ['name', 'to'],
    audit: ({ name, to }) => `${name} ${to}`,
    run: ({ name, to }, call) =>
      report(call, async (say) => ({
        ...(await fork(await apps.get(call.caller, name), to, { ...call, say })),
        created: true,
      })),
    render: (done) => [liveLine(done), `To work on it: git clone ${done.remote}`],
  });

  const claim = command({
    role: 'user',
    scope: 'deploy',
    name: 'claim',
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

  return [publish, patch, forking, claim];
}
