import { z } from 'zod';
import type { Addresses } from '../../config/addresses.js';
import type { Keys } from '../../core/accounts/keys.js';
import type { Apps } from '../../core/apps/apps.js';
import { type App, checkNotPreview, repositoryIdOf } from '../../core/apps/apps.js';
import type { Releases } from '../../core/apps/releases.js';
import { type Deployer, formatLiveMessage } from '../../deploy/pipeline/deployer.js';
import type { Runner } from '../../deploy/runner/runner.js';
import { BerthError, UsageError } from '../../lib/errors.js';
import { closestMatch, quoted } from '../../lib/text/strings.js';
import type { Machine, UserMachines } from '../../machines/index.js';
import type { Repositories } from '../../storage/git/repositories.js';
import { nameArg } from '../framework/arguments.js';
import { type CommandContext, defineCommand } from '../framework/command.js';
import { type ParsedSettings, parseSettings, SETTING_KEYS } from './app-settings.js';
import { formatAppSettings } from './app-summary.js';
import { formatLlmAccess } from './machine-summary.js';
import type { TargetLookup } from './target-lookup.js';

const SITE_ONLY_KEYS = ['downloads', 'kv', 'proxy', 'stats'];

export interface SetCommandOptions {
  targetLookup: TargetLookup;
  apps: Apps;
  releases: Releases;
  machines: UserMachines;
  runner: Runner;
  addresses: Addresses;
  keys: Keys;
  repositories: Repositories;
  deployer: Deployer;
}

export function noSuchBranchError(app: App, branch: string, branches: string[], addresses: Addresses): BerthError {
  const suggestion = closestMatch(branch, branches);
  return new BerthError({
    code: 'not_found',
    message: `${app.name} has no branch ${quoted(branch)}.`,
    fix: suggestion ? `Did you mean ${quoted(suggestion)}?` : `Push it first, to ${addresses.remote(app.name)}`,
  });
}

/** Returns the `set` command, which changes the settings of a site, app or machine. */
export function setCommand(options: SetCommandOptions) {
  const { targetLookup, apps, releases, machines, keys, repositories, deployer, runner, addresses } = options;

  async function applyToMachine({ id, name }: Machine, { llm, billing, ...others }: ParsedSettings): Promise<void> {
    const [unsupportedKey] = Object.keys(others);
    if (unsupportedKey)
      throw new UsageError({
        message: `${name} is a machine, and has no setting '${unsupportedKey}'.`,
        fix: 'A machine has only llm and billing.',
      });
    await machines.records.update(id, { llm, billed_to: billing });
  }

  async function applyToApp(
    app: App,
    requested: ParsedSettings,
    { caller, progress, signal }: CommandContext,
  ): Promise<void> {
    const { sleep, expires, billing, 'llm-builds': llmBuilds, 'llm-previews': llmPreviews, ...rest } = requested;
    const { 'kv-read': kvRead, 'kv-write': kvWrite, ...direct } = rest;
    if (SITE_ONLY_KEYS.some((key) => key in requested) && (await releases.find(app.id, app.live_release))?.bundle)
      progress(`${app.name} has processes, and ${SITE_ONLY_KEYS.join(', ')} apply only while it is a static site.`);
    if (direct.branch || (direct.previews ?? llmPreviews) !== undefined) checkNotPreview(app);
    const branches = direct.branch || direct.dir !== undefined ? await repositories.branches(repositoryIdOf(app)) : [];
    if (direct.branch && branches.length > 0 && !branches.includes(direct.branch))
      throw noSuchBranchError(app, direct.branch, branches, addresses);
    const { branch } = await apps.configure(app, {
      ...direct,
      sleep_after: sleep,
      expires_at: expires,
      billed_to: billing,
      kv_read: kvRead,
      kv_write: kvWrite,
      llm_builds: llmBuilds,
      llm_previews: llmPreviews,
    });
    if (sleep !== undefined) await runner.reconcile(app.id);
    // `branches` is empty unless `branch` or `dir` was set, so only those two settings start a deploy.
    if (branches.includes(branch ?? ''))
      progress(formatLiveMessage(await deployer.deploy({ appId: app.id, caller, progress, signal })));
  }

  return defineCommand({
    name: 'set',
    topic: 'apps',
    summary: 'Change the settings of a site, app or machine',
    details: [
      "dir=FOLDER deploys only that folder of the repository. 'dir=' goes back to the repository root.",
      'branch=BRANCH names the branch whose pushes are deployed. Setting dir or branch also starts a deploy. If that fails, the new setting is kept and the live release is unchanged.',
      'spa=true serves index.html for unknown pages, for single-page apps. It applies immediately.',
      "viewer=true lets a push with no index.html go live. Visitors then get generated pages that list its folders and display its files, as they do for files sent with 'publish'.",
      "downloads=5 lets each of a site's files be downloaded five times, counted from now. 'downloads=off' removes the limit.",
      "kv=on enables a site's key-value store at /_berth/kv. kv-read and kv-write set who has access: visitors (anyone who can open the site), members (accounts with a role on it) or deployers (the deploy role or higher). By default, visitors can read and deployers can write.",
      "proxy=on enables the proxy routes in berth.json, through which a site's pages can call other APIs without exposing a secret.",
      'stats=on counts visits, and stats=public also lets visitors read the totals.',
      "expires=7d stops serving the site after that long. Visitors get 410 Gone, but nothing is removed. 'expires=never' removes the expiry.",
      "labels=a,b sets labels, which you can search for with 'ls --tag'.",
      'previews=true deploys each pushed branch, except the deploy branch, as a preview with its own URL.',
      "sleep=15m stops an app's processes after that long without a request, and the next request wakes them. 'sleep=off' keeps them running.",
      'llm=off immediately blocks an app or machine from the LLM proxy. Builds can use the LLM proxy only with llm-builds=on, and previews only with llm-previews=on.',
      'billing=KEY bills LLM calls to another of your keys, given by label or fingerprint prefix. A machine has only the llm and billing settings.',
    ],
    examples: ['set blog dir=public', 'set blog spa=true'],
    role: 'user',
    scope: 'of the name',
    needs: 'admin',
    args: z.object({
      name: nameArg,
      settings: z.array(z.string()).meta({
        label: 'KEY=VALUE',
        complete: SETTING_KEYS.map((key) => `${key}=`),
        description: `The settings to change. KEY is one of: ${SETTING_KEYS.join(', ')}`,
      }),
    }),
    positional: ['name', 'settings'],
    audit: ({ name, settings }) =>
      [name, ...settings.filter((pair) => SETTING_KEYS.some((key) => pair.startsWith(`${key}=`)))].join(' '),
    async run({ name, settings: pairs }, context) {
      const requested = parseSettings(pairs);
      const { app, machine } = await targetLookup.get(context.caller, name);
      if (requested.billing && context.caller.grant)
        throw new BerthError({
          code: 'forbidden',
          message: `Only the owner of ${name} can set billing.`,
          fix: 'Ask the owner to set it.',
        });
      const settings = requested.billing
        ? { ...requested, billing: (await keys.get(context.caller, requested.billing)).fingerprint }
        : requested;
      await (machine ? applyToMachine(machine, settings) : applyToApp(app, settings, context));
      return targetLookup.describe(context.caller, name);
    },
    render: (updated, _, { settings }) => [
      ...(updated.kind === 'machine' ? [] : [`${updated.name}: ${formatAppSettings(updated)}`]),
      ...(updated.kind === 'site' && !settings.some((pair) => /^(llm|billing)/.test(pair))
        ? []
        : [`LLM calls from ${updated.name}: ${formatLlmAccess(updated)}`]),
    ],
  });
}
