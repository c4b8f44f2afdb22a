import { z } from 'zod';
import type { App, Apps } from '../apps/apps.js';
import { parseDotenv } from '../apps/dotenv.js';
import type { Releases } from '../apps/releases.js';
import type { AppVariables } from '../apps/variables.js';
import { type Deployed, type Deployer, liveLine } from '../deploy/deployer.js';
import type { Addresses } from '../lib/addresses.js';
import { UsageError } from '../lib/errors.js';
import { nearest, quoted } from '../lib/text.js';
import { flag, standardInput, yourName } from './arguments.js';
import { type Call, type Command, command } from './command.js';
import { readInput, readText } from './input.js';
import { fields } from './layout.js';

interface Options {
  apps: Apps;
  releases: Releases;
  variables: AppVariables;
  deployer: Deployer;
  addresses: Addresses;
}

interface Changed {
  name: string;
  /** The keys whose values changed. */
  changed: string[];
  /** The release that was created to apply the changes, if any. */
  deployed: Deployed | null;
}

const noDeploy = flag('Only store the change; the next release applies it');
const CHANGING = {
  role: 'user',
  scope: 'deploy',
  needs: 'deploy',
  render: ({ changed, deployed }: Changed): string[] => [
    changed.length > 0
      ? `Changed ${changed.join(', ')}.`
      : deployed
        ? 'Applied the changes that were stored earlier.'
        : 'Nothing changed.',
    ...(deployed ? [liveLine(deployed)] : []),
  ],
} as const;

const auditKeys = ({ name }: { name: string }, result?: Changed): string =>
  [name, ...(result?.changed ?? [])].join(' ');

/** Returns the commands that manage an app's environment variables. */
export function envCommands({ apps, releases, variables, deployer, addresses }: Options): Command[] {
  async function apply(
    app: App,
    changes: Map<string, string | undefined>,
    storeOnly: boolean,
    { caller, say, signal }: Call,
  ): Promise<Changed> {
    const result = { name: app.name, changed: await variables.change(app, changes), deployed: null };
    const now = await apps.reload(app.id);
    const live = await releases.find(app.id, now.live_release);
    if (live && !live.built && !live.bundle)
      say(`${app.name} has no build and no processes, so nothing reads its environment variables yet.`);
    if (!live && now.branch !== null) say(`To deploy with them: ${addresses.ssh()}deploy ${app.name}`);
    if (now.stopped) say(`${app.name} is stopped. The changes apply when it starts.`);
    if (storeOnly || now.stopped || !(live?.built || live?.bundle) || !variables.differ(now, live)) return result;
    return { ...result, deployed: await deployer.deploy({ appId: app.id, sameCode: true, caller, say, signal }) };
  }

  const set = command({
    ...CHANGING,
    name: 'env set',
    summary: "Set environment variables for an app's builds and processes",
    details: [
      'Values are encrypted on the server, and applied by creating a new release of the live code. A site is rebuilt for this, but an app is not.',
      "To keep a secret off your command line, give only its key and send the value with --stdin, or use 'env import'.",
    ],
    examples: ['env set shop CURRENCY=EUR', 'env set shop API_KEY --stdin < key.txt'],
    args: z.object({
      name: yourName,
      pairs: z.array(z.string()).meta({ label: 'KEY=VALUE', description: 'The environment variables to set' }),
      stdin: flag('Read the value of one KEY from standard input'),
      noDeploy,
    }),
    positional: ['name', 'pairs'],
    audit: auditKeys,
    async run({ name, pairs, stdin, noDeploy: storeOnly }, call) {
      const app = await apps.get(call.caller, name);
      if (stdin && (pairs.length > 1 || pairs[0]?.includes('=')))
        throw new UsageError({
          message: '--stdin takes one KEY, with no value.',
          fix: "For several, use 'env import'.",
        });
      const sent = stdin ? `=${await readText(call, 'The value', `env set ${name} KEY --stdin`)}` : '';
      if (!stdin && pairs.some((pair) => !pair.includes('='))) {
        const fix = `A value with spaces needs two layers of quotes, as in "'KEY=a b'", or --stdin.`;
        throw new UsageError({ message: 'Every argument must be KEY=VALUE. Nothing was changed.', fix });
      }
      const changes = pairs.map((pair): [string, string] => {
        const [, key = '', value = ''] = /^([^=]*)=(.*)$/s.exec(pair + sent) ?? [];
        return [key, value];
      });
      return apply(app, new Map(changes), storeOnly, call);
    },
  });

  const unset = command({
    ...CHANGING,
    name: 'env unset',
    summary: 'Remove environment variables from an app',
    args: z.object({
      name: yourName,
      keys: z.array(z.string()).meta({ label: 'KEY', description: 'The environment variables to remove' }),
      noDeploy,
    }),
    positional: ['name', 'keys'],
    audit: auditKeys,
    async run({ name, keys, noDeploy: storeOnly }, call) {
      const app = await apps.get(call.caller, name);
      const known = Object.keys(variables.open(app.id, app.env));
      for (const [key = ''] of keys.filter((each) => !known.includes(each)).map((each) => each.split('='))) {
        const close = nearest(key, known);
        call.say(`${name} has no environment variable ${quoted(key)}.${close ? ` Did you mean ${close}?` : ''}`);
      }
      return apply(
        app,
        new Map(keys.map((key) => [key, undefined])),
        storeOnly || !keys.some((key) => known.includes(key)),
        call,
      );
    },
  });

  const ls = command({
    name: 'env ls',
    summary: "List an app's environment variables, with values hidden",
    role: 'user',
    scope: 'deploy',
    needs: 'deploy',
    args: z.object({ name: yourName, show: flag('Print the values too') }),
    positional: ['name'],
    async run({ name, show }, { caller, say }) {
      const app = await apps.get(caller, name);
      const all = Object.entries(variables.open(app.id, app.env));
      if (all.length === 0) say(`${name} has no environment variables.`);
      return all.map(([key, value]) => ({ key, value: show ? value : null }));
    },
    render: (all) => fields(all.map(({ key, value }) => [key, value === null ? '(hidden)' : JSON.stringify(value)])),
  });

  const fromFile = command({
    ...CHANGING,
    name: 'env import',
    summary: 'Set environment variables from a .env file on standard input',
    details: ['Variables that are not in the file are unchanged.'],
    examples: ['env import shop < .env'],
    args: z.object({
      name: yourName,
      from: standardInput.meta({ label: '-', description: 'Standard input, which is also the default' }),
      noDeploy,
    }),
    positional: ['name', 'from'],
    audit: auditKeys,
    async run({ name, noDeploy: storeOnly }, call) {
      const app = await apps.get(call.caller, name);
      const found = parseDotenv(await readInput(call, `env import ${name}`));
      if (found.size === 0)
        throw new UsageError({
          message: 'Standard input contained no environment variables.',
          fix: 'Send a file',
          command: `env import ${name} < .env`,
        });
      return apply(app, found, storeOnly, call);
    },
  });

  return [set, unset, ls, fromFile];
}
