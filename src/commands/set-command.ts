import { z } from 'zod';
import type { Keys } from '../accounts/keys.js';
import { type App, checkNotPreview, repositoryOf } from '../apps/apps.js';
import { type Deployer, liveLine } from '../deploy/deployer.js';
import type { Repositories } from '../git/repositories.js';
import type { Addresses } from '../lib/addresses.js';
import { BerthError, UsageError } from '../lib/errors.js';
import { nearest, quoted } from '../lib/text.js';
import type { Machine } from '../machines/records.js';
import { settingsText } from './app-summary.js';
import { yourName } from './arguments.js';
import { type Call, type Command, command } from './command.js';
import { llmText } from './machine-summary.js';
import { describe, lookUp, type NamedOptions } from './named.js';
import { KEYS, parseSettings, type Typed } from './settings.js';

const SITE_ONLY = ['downloads', 'kv', 'proxy', 'stats'];

export interface SetCommandOptions extends NamedOptions {
  keys: Keys;
  repositories: Repositories;
  deployer: Deployer;
}

export function noSuchBranch(app: App, branch: string, branches: string[], addresses: Addresses): BerthError {
  const close = nearest(branch, branches);
  return new BerthError({
    code: 'not_found',
    message: `${app.name} has no branch ${quoted(branch)}.`,
    fix: close ? `Did you mean ${quoted(close)}?` : `Push it first, to ${addresses.remote(app.name)}`,
  });
}

/** Returns the `set` command, which changes the settings of a site, app or machine. */
export function setCommand(options: SetCommandOptions): Command {
  const { apps, releases, machines, keys, repositories, deployer, runner, addresses } = options;

  async function forMachine({ id, name }: Machine, { llm, billing, ...others }: Typed): Promise<void> {
    const [other] = Object.keys(others);
    if (other)
      throw new UsageError({
        message: `${name} is a machine, and has no setting '${other}'.`,
        fix: 'A machine has only llm and billing.',
      });
    await machines.records.update(id, { llm, billed_to: billing });
  }

  async function forApp(app: App, typed: Typed, { caller, say, signal }: Call): Promise<void> {
    const { sleep, expires, billing, 'llm-builds': llmBuilds, 'llm-previews': llmPreviews, ...rest } = typed;
    const { 'kv-read': kvRead, 'kv-write': kvWrite, ...same } = rest;
    if (SITE_ONLY.some((key) => key in typed) && (await releases.find(app.id, app.live_release))?.bundle)
      say(`${app.name} has processes, and ${SITE_ONLY.join(', ')} apply only while it is a static site.`);
    if (same.branch || (same.previews ?? llmPreviews) !== undefined) checkNotPreview(app);
    const branches = same.branch || same.dir !== undefined ? await repositories.branches(repositoryOf(app)) : [];
    if (same.branch && branches.length > 0 && !branches.includes(same.branch))
      throw noSuchBranch(app, same.branch, branches, addresses);
    const { branch } = await apps.configure(app, {
      ...same,
      sleep_after: sleep,
      expires_at: expires,
      billed_to: billing,
      kv_read: kvRead,
      kv_write: kvWrite,
      llm_builds: llmBuilds,
      llm_previews: llmPreviews,
    });
    if (sleep !== undefined) await runner.settle(app.id);
    if (branches.includes(branch ?? '')) say(liveLine(await deployer.deploy({ appId: app.id, caller, say, signal })));
  }

  return command({
    name: 'set',
    summary: 'Change the settings of a site, app or machine',
    details: [
      "dir=FOLDER deploys that folder of the repository, as the root. 'dir=' goes back to the repository root.",
      'branch=BRANCH names the branch whose pushes are deployed. Setting dir or branch also starts a deploy. If that fails, the new setting is kept and the live release is unchanged.',
      'spa=true serves index.html for unknown pages, for single-page apps. It applies immediately.',
      'viewer=true lets a push with no index.html go live. Its files are shown in the built-in viewers, as for an upload.',
      "downloads=5 lets each of a site's files be downloaded five times, counted from now. 'downloads=off' removes the limit.",
      "kv=on enables a site's key-value store at /_berth/kv. kv-read and kv-write set who has access: visitors, members or deployers. By default, visitors can read and deployers can write.",
      'proxy=on enables the proxy routes in berth.json. stats=on counts visits, and stats=public also lets visitors read the totals.',
      "expires=7d makes the site answer 410 Gone after that long, without removing anything. 'expires=never' removes the expiry. labels=a,b sets labels to find it by.",
      'previews=true deploys every other pushed branch as a preview with its own URL.',
      "sleep=15m stops an app's processes after that long without a request, and the next request wakes them. 'sleep=off' keeps them running.",
      'llm=off immediately blocks an app or machine from the LLM proxy. Builds have access only with llm-builds=on, and previews with llm-previews=on.',
      'billing=KEY bills LLM calls to another of your keys, given by label or fingerprint prefix. A machine has only the llm and billing settings.',
    ],
    examples: ['set blog dir=public', 'set blog spa=true'],
    role: 'user',
    scope: 'of the name',
    needs: 'admin',
    args: z.object({
      name: yourName,
      settings: z
        .array(z.string())
        .meta({ label: 'KEY=VALUE', complete: KEYS.map((key) => `${key}=`), description: KEYS.join(', ') }),
    }),
    positional: ['name', 'settings'],
    audit: ({ name, settings }) =>
      [name, ...settings.filter((pair) => KEYS.some((key) => pair.startsWith(`${key}=`)))].join(' '),
    async run({ name, settings: pairs }, call) {
      const typed = parseSettings(pairs);
      const { app, machine } = await lookUp(options, call.caller, name);
      if (typed.billing && call.caller.grant)
        throw new BerthError({
          code: 'forbidden',
          message: `Only the owner of ${name} can set billing.`,
          fix: 'Ask the owner to set it.',
        });
      const settings = typed.billing
        ? { ...typed, billing: (await keys.get(call.caller, typed.billing)).fingerprint }
        : typed;
      await (machine ? forMachine(machine, settings) : forApp(app, settings, call));
      return describe(options, call.caller, name);
    },
    render: (now, _, { settings }) => [
      ...(now.kind === 'machine' ? [] : [`${now.name}: ${settingsText(now)}`]),
      ...(now.kind === 'site' && !settings.some((pair) => /^(llm|billing)/.test(pair))
        ? []
        : [`LLM calls from ${now.name}: ${llmText(now)}`]),
    ],
  });
}
