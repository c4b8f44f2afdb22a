import { z } from 'zod';
import type { App, Apps, Settings } from '../apps/apps.js';
import type { Releases } from '../apps/releases.js';
import { type Deployer, liveLine } from '../deploy/deployer.js';
import type { Repositories } from '../git/repositories.js';
import type { Addresses } from '../lib/addresses.js';
import { BerthError, UsageError } from '../lib/errors.js';
import { nearest, quoted } from '../lib/text.js';
import { summariseApp } from './app-summary.js';
import { yourName } from './arguments.js';
import { type Command, command } from './command.js';

const MAX_VALUE_LENGTH = 255;
/** What `git check-ref-format` refuses in a branch's name. */
const NOT_A_BRANCH = /^$|^[-/]|[\p{Cc} ~^:?*[\\]|\.\.|@\{|\/\/|(^|\/)\.|\.lock(\/|$)|[./]$|^HEAD$/u;

const SETTINGS: { [Key in keyof Settings]: z.ZodType<Settings[Key], string> } = {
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
    const parsed = SETTINGS[key as keyof Settings].safeParse(value);
    const wanted =
      value.length > MAX_VALUE_LENGTH ? `at most ${MAX_VALUE_LENGTH} characters` : parsed.error?.issues[0]?.message;
    if (wanted) throw new UsageError({ message: `${key} cannot be ${quoted(value)}.`, fix: `It must be ${wanted}.` });
    settings[key] = parsed.data;
  }
  return settings;
}

export interface SetCommandOptions {
  apps: Apps;
  releases: Releases;
  repositories: Repositories;
  deployer: Deployer;
  addresses: Addresses;
}

function noSuchBranch(app: App, branch: string, branches: string[], addresses: Addresses): BerthError {
  const close = nearest(branch, branches);
  return new BerthError({
    code: 'not_found',
    message: `${app.name} has no branch ${quoted(branch)}.`,
    fix: close ? `Did you mean ${quoted(close)}?` : `Push it first, to ${addresses.remote(app.name)}`,
  });
}

export function setCommand({ apps, releases, repositories, deployer, addresses }: SetCommandOptions): Command {
  return command({
    name: 'set',
    summary: "Change a site's settings",
    details: [
      "dir=FOLDER serves that folder of the repository. 'dir=.' serves the top whatever is there, and 'dir=' goes back to the default.",
      'branch=BRANCH names the branch whose pushes are deployed. Setting dir or branch also deploys; if that fails, the setting stays and so does the live release.',
      'spa=true answers unknown pages with index.html, for apps that route in the browser. It applies at once.',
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
      const branches = settings.branch || settings.dir !== undefined ? await repositories.branches(app.id) : [];
      if (settings.branch && branches.length > 0 && !branches.includes(settings.branch)) {
        throw noSuchBranch(app, settings.branch, branches, addresses);
      }
      const { branch } = await apps.configure(app, settings);
      if (branches.includes(branch ?? '')) say(liveLine(await deployer.deploy({ appId: app.id, caller, say, signal })));
      return summariseApp(await apps.reload(app.id), (await releases.list(app.id, 1))[0], addresses);
    },
    render: (app) => [`${app.name}: branch=${app.branch ?? ''} dir=${app.dir} spa=${app.spa}`],
  });
}
