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

export function setCommand(options: SetCommandOptions): Command {
  const { apps, releases, machines, keys, repositories, deployer, runner, addresses } = options;

  async function forMachine({ id, name }: Machine, { llm, billing, ...others }: Typed): Promise<void> {
    const [other] = Object.keys(others);
    if (other)
      throw new UsageError({
        message: `${name} is a machine, and has no setting '${other}'.`,
        fix: 'It has: llm, billing.',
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
      "dir=FOLDER deploys that folder of the repository, as if it were the top. 'dir=' goes back to the top.",
      'branch=BRANCH names the branch whose pushes are deployed. Setting dir or branch also deploys; if that fails, the setting stays and so does the live release.',
      'spa=true answers unknown pages with index.html, for apps that route in the browser. It applies at once.',
      'viewer=true lets a push with no index.html go live, shown by the viewers as an upload is.',
      "downloads=5 lets each of a site's files be fetched five times, counted from now. 'downloads=off' lifts that.",
      "kv=on opens a site's key-value store at /_berth/kv. kv-read and kv-write say to whom: visitors, members or deployers. At first visitors read, and deployers write.",
      'proxy=on opens the proxy routes of its berth.json. stats=on counts its visits, and stats=public also lets visitors read the totals.',
      "expires=7d makes it answer 410 after that long, and removes nothing; 'expires=never' undoes that. labels=a,b are words to find it by.",
      'previews=true gives every other branch that is pushed a URL of its own.',
      "sleep=15m stops an app's processes after that long without a request, until the next. 'sleep=off' keeps them running.",
      'llm=off closes the LLM proxy to an app or machine, at once. Builds have it only with llm-builds=on, and previews with llm-previews=on.',
      "billing=KEY bills its LLM calls to another of your keys, named by its label or its fingerprint's start. A machine has only llm and billing.",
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
          fix: 'Ask them to.',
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
