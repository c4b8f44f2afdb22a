import { z } from 'zod';
import { type App, type Apps, checkNotPreview, repositoryOf, type Settings } from '../apps/apps.js';
import { type Deployer, liveLine } from '../deploy/deployer.js';
import type { Repositories } from '../git/repositories.js';
import type { Addresses } from '../lib/addresses.js';
import { BerthError, UsageError } from '../lib/errors.js';
import { nearest, quoted } from '../lib/text.js';
import { parseDuration } from '../lib/units.js';
import { type AppOptions, describeApp, settingsText } from './app-summary.js';
import { yourName } from './arguments.js';
import { type Command, command } from './command.js';

const MAX_VALUE_LENGTH = 255;
/** What `git check-ref-format` refuses in a branch's name. */
const NOT_A_BRANCH = /^$|^[-/]|[\p{Cc} ~^:?*[\\]|\.\.|@\{|\/\/|(^|\/)\.|\.lock(\/|$)|[./]$|^HEAD$/u;

const SETTINGS = {
  branch: z.string().refine((name) => !NOT_A_BRANCH.test(name), { error: 'the name of a git branch' }),
  dir: z
    .string()
    .refine((path) => !/\p{Cc}/u.test(path) && !path.split('/').includes('..'), {
      error: 'a folder inside the repository',
    })
    .transform(
      (path) =>
        path &&
        (path
          .split('/')
          .filter((name) => name !== '' && name !== '.')
          .join('/') ||
          '.'),
    ),
  spa: z.stringbool({ error: 'true or false' }),
  previews: z.stringbool({ error: 'true or false' }),
  sleep: z
    .string()
    .transform((text) => (/^(off|never|false|)$/.test(text) ? null : (parseDuration(text) ?? 0)))
    .refine((seconds) => seconds === null || (seconds > 0 && seconds <= 30 * 86_400), {
      error: 'off, or a time up to 30d such as 15m',
    }),
};
const KEYS = Object.keys(SETTINGS);

function parseSettings(pairs: string[]): Partial<Settings> {
  const settings: Record<string, unknown> = {};
  for (const pair of pairs) {
    const [, key, value = ''] = /^([^=]+)=(.*)$/s.exec(pair) ?? [];
    if (!key) throw new UsageError({ message: `${quoted(pair)} is not KEY=VALUE.`, fix: 'For example: spa=true' });
    if (!KEYS.includes(key)) {
      const close = nearest(key, KEYS);
      throw new UsageError({
        message: `There is no setting ${quoted(key)}.`,
        fix: close ? `Did you mean '${close}'?` : `There are: ${KEYS.join(', ')}.`,
      });
    }
    const parsed = SETTINGS[key as keyof typeof SETTINGS].safeParse(value);
    const wanted =
      value.length > MAX_VALUE_LENGTH ? `at most ${MAX_VALUE_LENGTH} characters` : parsed.error?.issues[0]?.message;
    if (wanted) throw new UsageError({ message: `${key} cannot be ${quoted(value)}.`, fix: `It must be ${wanted}.` });
    settings[key === 'sleep' ? 'sleep_after' : key] = parsed.data;
  }
  return settings;
}

export interface SetCommandOptions extends AppOptions {
  apps: Apps;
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
  const { apps, repositories, deployer, runner, addresses } = options;
  return command({
    name: 'set',
    summary: 'Change the settings of a site or app',
    details: [
      "dir=FOLDER deploys that folder of the repository, as if it were the top. 'dir=' goes back to the top.",
      'branch=BRANCH names the branch whose pushes are deployed. Setting dir or branch also deploys; if that fails, the setting stays and so does the live release.',
      'spa=true answers unknown pages with index.html, for apps that route in the browser. It applies at once.',
      'previews=true gives every other branch that is pushed a URL of its own.',
      "sleep=15m stops an app's processes after that long without a request, until the next. 'sleep=off' keeps them running.",
    ],
    examples: ['set blog dir=public', 'set blog spa=true'],
    role: 'user',
    scope: 'deploy',
    args: z.object({
      name: yourName,
      settings: z
        .array(z.string())
        .meta({ label: 'KEY=VALUE', complete: KEYS.map((key) => `${key}=`), description: KEYS.join(', ') }),
    }),
    positional: ['name', 'settings'],
    audit: ({ name, settings }) =>
      [name, ...settings.filter((pair) => KEYS.some((key) => pair.startsWith(`${key}=`)))].join(' '),
    async run({ name, settings: pairs }, { caller, say, signal }) {
      const settings = parseSettings(pairs);
      const app = await apps.get(caller, name);
      if (settings.branch || settings.previews !== undefined) checkNotPreview(app);
      const branches =
        settings.branch || settings.dir !== undefined ? await repositories.branches(repositoryOf(app)) : [];
      if (settings.branch && branches.length > 0 && !branches.includes(settings.branch)) {
        throw noSuchBranch(app, settings.branch, branches, addresses);
      }
      const { branch } = await apps.configure(app, settings);
      if (settings.sleep_after !== undefined) await runner.settle(app.id);
      if (branches.includes(branch ?? '')) say(liveLine(await deployer.deploy({ appId: app.id, caller, say, signal })));
      return describeApp(await apps.reload(app.id), options);
    },
    render: (app) => [`${app.name}: ${settingsText(app)}`],
  });
}
