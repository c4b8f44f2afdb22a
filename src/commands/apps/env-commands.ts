import { z } from 'zod';
import type { Addresses } from '../../config/addresses.js';
import type { App, Apps } from '../../core/apps/apps.js';
import { parseDotenv } from '../../core/apps/dotenv.js';
import type { AppVariables } from '../../core/apps/env-vars.js';
import type { Releases } from '../../core/apps/releases.js';
import { type Deployer, type DeployResult, formatLiveMessage } from '../../deploy/pipeline/deployer.js';
import { UsageError } from '../../lib/errors.js';
import { closestMatch, quoted } from '../../lib/text/strings.js';
import { appNameArg, flag, stdinArg } from '../framework/arguments.js';
import { type CommandContext, defineCommand } from '../framework/command.js';
import { readStdin, readStdinText } from '../framework/stdin.js';
import { formatFields } from '../framework/text-layout.js';

interface EnvCommandOptions {
  apps: Apps;
  releases: Releases;
  appVariables: AppVariables;
  deployer: Deployer;
  addresses: Addresses;
}

interface EnvChangeResult {
  name: string;
  /** The names of the environment variables that were added, changed or removed. */
  changed: string[];
  /** The release that was created to apply the changes, or null if none was created. */
  deployed: DeployResult | null;
}

const noDeploy = flag('Store the change without deploying; it takes effect in the next release');
const WRITE_DEFAULTS = {
  role: 'user',
  scope: 'deploy',
  needs: 'deploy',
  render: ({ changed, deployed }: EnvChangeResult): string[] => [
    changed.length > 0
      ? `Changed ${changed.join(', ')}.`
      : deployed
        ? 'Applied the changes that were stored earlier.'
        : 'Nothing changed.',
    ...(deployed ? [formatLiveMessage(deployed)] : []),
  ],
} as const;

const auditKeys = ({ name }: { name: string }, result?: EnvChangeResult): string =>
  [name, ...(result?.changed ?? [])].join(' ');

/** Returns the commands that manage an app's environment variables. */
export function envCommands({ apps, releases, appVariables, deployer, addresses }: EnvCommandOptions) {
  /**
   * Stores the changes, in which undefined removes a variable, then deploys the live code again so that they take
   * effect. The deploy is skipped if `storeOnly` is set, the app is stopped, or it would make no difference.
   */
  async function applyChanges(
    app: App,
    changes: Map<string, string | undefined>,
    storeOnly: boolean,
    { caller, progress, signal }: CommandContext,
  ): Promise<EnvChangeResult> {
    const result = { name: app.name, changed: await appVariables.change(app, changes), deployed: null };
    const reloaded = await apps.reload(app.id);
    const live = await releases.find(app.id, reloaded.live_release);
    if (live && !live.built && !live.bundle)
      progress(`${app.name} has no build and no processes, so nothing reads its environment variables yet.`);
    if (!live && reloaded.branch !== null) progress(`To deploy with them: ${addresses.ssh()}deploy ${app.name}`);
    if (reloaded.stopped) progress(`${app.name} is stopped. The changes apply when it starts.`);
    if (storeOnly || reloaded.stopped || !(live?.built || live?.bundle) || !appVariables.changedSince(reloaded, live))
      return result;
    return { ...result, deployed: await deployer.deploy({ appId: app.id, sameCode: true, caller, progress, signal }) };
  }

  const set = defineCommand({
    ...WRITE_DEFAULTS,
    name: 'env set',
    topic: 'apps',
    featured: true,
    summary: "Set environment variables for an app's builds and processes",
    details: [
      'Values are stored encrypted. To apply them, Berth creates a new release from the code that is live. A site with a build is rebuilt, while an app is restarted without being rebuilt.',
      "To keep a secret off your command line, give only KEY and send the value with --stdin, or use 'env import'.",
    ],
    examples: ['env set shop CURRENCY=EUR', 'env set shop API_KEY --stdin < key.txt'],
    args: z.object({
      name: appNameArg,
      pairs: z.array(z.string()).meta({ label: 'KEY=VALUE', description: 'The environment variables to set' }),
      stdin: flag('Read the value of one KEY from standard input'),
      noDeploy,
    }),
    positional: ['name', 'pairs'],
    audit: auditKeys,
    async run({ name, pairs, stdin, noDeploy: storeOnly }, context) {
      const app = await apps.get(context.caller, name);
      if (stdin && (pairs.length > 1 || pairs[0]?.includes('=')))
        throw new UsageError({
          message: '--stdin takes one KEY, with no value.',
          fix: "For several, use 'env import'.",
        });
      const stdinSuffix = stdin ? `=${await readStdinText(context, 'The value', `env set ${name} KEY --stdin`)}` : '';
      if (!stdin && pairs.some((pair) => !pair.includes('='))) {
        const fix = `A value with spaces needs two layers of quotes, as in "'KEY=a b'", or --stdin.`;
        throw new UsageError({ message: 'Every argument must be KEY=VALUE. Nothing was changed.', fix });
      }
      const changes = pairs.map((pair): [string, string] => {
        const [, key = '', value = ''] = /^([^=]*)=(.*)$/s.exec(pair + stdinSuffix) ?? [];
        return [key, value];
      });
      return applyChanges(app, new Map(changes), storeOnly, context);
    },
  });

  const unset = defineCommand({
    ...WRITE_DEFAULTS,
    name: 'env unset',
    topic: 'apps',
    summary: 'Remove environment variables from an app',
    args: z.object({
      name: appNameArg,
      keys: z.array(z.string()).meta({ label: 'KEY', description: 'The environment variables to remove' }),
      noDeploy,
    }),
    positional: ['name', 'keys'],
    audit: auditKeys,
    async run({ name, keys, noDeploy: storeOnly }, context) {
      const app = await apps.get(context.caller, name);
      const known = Object.keys(appVariables.decrypt(app.id, app.env));
      for (const [key = ''] of keys.filter((each) => !known.includes(each)).map((each) => each.split('='))) {
        const suggestion = closestMatch(key, known);
        context.progress(
          `${name} has no environment variable ${quoted(key)}.${suggestion ? ` Did you mean ${suggestion}?` : ''}`,
        );
      }
      return applyChanges(
        app,
        new Map(keys.map((key) => [key, undefined])),
        storeOnly || !keys.some((key) => known.includes(key)),
        context,
      );
    },
  });

  const ls = defineCommand({
    name: 'env ls',
    topic: 'apps',
    summary: "List an app's environment variables, with values hidden",
    role: 'user',
    scope: 'deploy',
    needs: 'deploy',
    args: z.object({ name: appNameArg, show: flag('Print the values too') }),
    positional: ['name'],
    async run({ name, show }, { caller, progress }) {
      const app = await apps.get(caller, name);
      const all = Object.entries(appVariables.decrypt(app.id, app.env));
      if (all.length === 0) progress(`${name} has no environment variables.`);
      return all.map(([key, value]) => ({ key, value: show ? value : null }));
    },
    render: (all) =>
      formatFields(all.map(({ key, value }) => [key, value === null ? '(hidden)' : JSON.stringify(value)])),
  });

  const importFile = defineCommand({
    ...WRITE_DEFAULTS,
    name: 'env import',
    topic: 'apps',
    summary: 'Set environment variables from a .env file on standard input',
    details: ['Variables that are not in the file are unchanged.'],
    examples: ['env import shop < .env'],
    args: z.object({
      name: appNameArg,
      from: stdinArg.meta({ label: '-', description: 'Optional: the file is always read from standard input' }),
      noDeploy,
    }),
    positional: ['name', 'from'],
    audit: auditKeys,
    async run({ name, noDeploy: storeOnly }, context) {
      const app = await apps.get(context.caller, name);
      const found = parseDotenv(await readStdin(context, `env import ${name}`));
      if (found.size === 0)
        throw new UsageError({
          message: 'Standard input contained no environment variables.',
          fix: 'Send a file',
          command: `env import ${name} < .env`,
        });
      return applyChanges(app, found, storeOnly, context);
    },
  });

  return [set, unset, ls, importFile];
}
