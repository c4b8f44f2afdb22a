import { z } from 'zod';
import type { Addresses } from '../../config/addresses.js';
import type { Apps } from '../../core/apps/apps.js';
import type { SecretSummary } from '../../services/site-services/proxy-secrets.js';
import type { SiteServices } from '../../services/site-services/services.js';
import { appNameArg } from '../framework/arguments.js';
import { defineCommand } from '../framework/command.js';
import { readStdinText } from '../framework/stdin.js';
import { formatTable } from '../framework/text-layout.js';

interface ProxySummary {
  on: boolean;
  routes: { name: string; path: string; url: string | null; llm: boolean; methods: string[]; problem: string | null }[];
  secrets: SecretSummary[];
}

const keyArg = z.string().meta({ label: 'KEY', description: "The secret's name in berth.json" });

/** Returns the commands that show a site's proxy routes and manage their secrets. */
export function proxyCommands({
  apps,
  siteServices,
  addresses,
}: {
  apps: Apps;
  siteServices: SiteServices;
  addresses: Addresses;
}) {
  const writeDefaults = {
    role: 'user',
    scope: 'deploy',
    needs: 'deploy',
    positional: ['name', 'key'] as string[],
  } as const;

  const show = defineCommand({
    name: 'proxy show',
    topic: 'apps',
    summary: "Show a site's proxy routes, their secrets and any problems",
    role: 'user',
    scope: 'read',
    needs: 'deploy',
    args: z.object({ name: appNameArg }),
    positional: ['name'],
    async run(args, { caller }): Promise<ProxySummary> {
      const app = await apps.get(caller, args.name);
      const routes = [...(await siteServices.proxy.routes(app.id))].map(async ([name, route]) => ({
        name,
        path: `/_berth/proxy/${name}`,
        ...(route.llm
          ? { llm: true, url: null, methods: ['GET', 'POST'] }
          : { llm: false, url: route.url, methods: route.methods }),
        problem: (await siteServices.proxy.problem(app, route))?.lines(addresses.ssh()).join(' ') ?? null,
      }));
      return {
        on: app.proxy,
        routes: await Promise.all(routes),
        secrets: await siteServices.proxySecrets.list(app.id),
      };
    },
    render: ({ on, routes, secrets }, view, { name }) => [
      ...(routes.length === 0
        ? [`The live release of ${name} has no routes. Define them under "proxy" in berth.json.`]
        : formatTable(
            routes,
            [
              { title: 'PATH', value: (row) => row.path },
              { title: 'METHODS', value: (row) => row.methods.join() },
              { title: 'GOES TO', value: (row) => row.url ?? 'the LLM proxy' },
            ],
            view,
          )),
      ...secrets.map((secret) => `The secret ${secret.key} goes only to ${secret.hosts.join(', ')}.`),
      ...routes.flatMap((route) => (route.problem ? `${route.name}: ${route.problem}` : [])),
      ...(on ? [] : [`Routes are off. To turn them on: ${view.prefix}set ${name} proxy=on`]),
    ],
  });

  const set = defineCommand({
    ...writeDefaults,
    name: 'proxy secret set',
    topic: 'apps',
    summary: "Set a secret for a site's proxy routes, from standard input",
    details: [
      'The secret is sent only to the hosts that you name, over HTTPS unless you put http:// before a host. Builds never see it, and it cannot be read back. To change the hosts, you must send the value again.',
    ],
    examples: ['proxy secret set blog WEATHER_KEY --host api.example.com < key.txt'],
    args: z.object({
      name: appNameArg,
      key: keyArg,
      host: z
        .array(z.string())
        .meta({ label: 'HOST', description: 'A host that the secret may be sent to; can be repeated' }),
    }),
    // Take the secret's name for the audit trail from the result, because the user may have typed the secret's value as
    // the KEY argument by mistake.
    audit: ({ name }: { name: string }, result?: SecretSummary) =>
      [name, result?.key, ...(result?.hosts ?? [])].join(' ').trim(),
    async run({ name, key, host }, context): Promise<SecretSummary> {
      const app = await apps.get(context.caller, name);
      const value = await readStdinText(context, 'The secret', `proxy secret set ${name} KEY --host HOST`);
      return siteServices.proxySecrets.set(app.id, key, value.trim(), host);
    },
    render: (secret) => [`Stored ${secret.key}, which goes only to ${secret.hosts.join(', ')}.`],
  });

  const rm = defineCommand({
    ...writeDefaults,
    name: 'proxy secret rm',
    topic: 'apps',
    summary: "Remove a secret from a site's proxy routes",
    args: z.object({ name: appNameArg, key: keyArg }),
    audit: ({ name }: { name: string }, result?: { key: string }) => `${name} ${result?.key ?? ''}`.trim(),
    async run(args, { caller }): Promise<{ key: string }> {
      await siteServices.proxySecrets.remove((await apps.get(caller, args.name)).id, args.key);
      return { key: args.key };
    },
    render: (removed) => [`Removed ${removed.key}.`],
  });

  return [show, set, rm];
}
