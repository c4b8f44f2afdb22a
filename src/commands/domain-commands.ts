import { z } from 'zod';
import type { Caller } from '../accounts/caller.js';
import { addressText, parseAddress } from '../domains/address.js';
import type { Domain } from '../domains/domains.js';
import { UsageError } from '../lib/errors.js';
import type { Permissions } from '../sharing/permissions.js';
import { flag, yourName } from './arguments.js';
import { type Command, command, type View } from './command.js';
import {
  type DomainDetails,
  type DomainOptions,
  domainLines,
  inspectDomains,
  stateText,
  summariseDomain,
} from './domain-summary.js';
import { table } from './layout.js';

const address = z
  .string()
  .meta({
    label: 'HOST[/PATH]',
    description: 'A domain with an optional path, such as example.com or example.com/docs',
  });

function report(domains: DomainDetails[], { prefix }: View, { name }: { name: string }): string[] {
  if (domains.length === 0) return [`${name} has no domains. To add one: ${prefix}domain add ${name} HOST`];
  const next = [
    '',
    'Set these records at your DNS provider. Changes can take a while to propagate.',
    "Many providers append your domain to a record's name. If yours does, enter only '_berth', 'www' or '@'.",
    `Berth keeps checking. To check now: ${prefix}domain verify ${name}`,
  ];
  return [...domainLines(domains), ...(domains.every(({ state }) => state === 'live') ? [] : next)];
}

/** Returns the commands that add, verify, list and remove custom domains. */
export function domainCommands(options: DomainOptions & { permissions: Permissions }): Command[] {
  const { domains, permissions, addresses } = options;
  const changing = {
    role: 'user',
    scope: 'of the name',
    needs: 'owner',
    positional: ['name', 'address'] as string[],
  } as const;

  async function named(caller: Caller, name: string, typed: string): Promise<Domain[]> {
    return domains.withTwin(await permissions.target(caller, name), parseAddress(typed, addresses.domain));
  }

  const add = command({
    ...changing,
    name: 'domain add',
    summary: 'Serve a site, app or machine at your own domain or path',
    details: [
      'This prints the DNS records to create. Nothing is served until the TXT record proves that you own the domain. Adding example.com also adds www.example.com as a redirect, and vice versa.',
      'If several paths on a host match a request, the longest wins. To change the flags of a domain, run the command again.',
    ],
    examples: ['domain add blog example.com --main', 'domain add api example.com/api --keep-path'],
    args: z.object({
      name: yourName,
      address,
      main: flag('Make this the main domain, which all the others redirect to'),
      redirect: flag('Redirect to the main domain instead of serving content'),
      keepPath: flag('Do not strip PATH from request URLs'),
      noWww: flag('Do not add the matching www or non-www domain'),
    }),
    audit: (args) => `${args.name} ${args.address}`,
    async run({ name, address: typed, main, redirect, keepPath, noWww }, { caller }) {
      if (main && redirect)
        throw new UsageError({ message: 'The main domain cannot be a redirect.', fix: 'Leave one flag out.' });
      const target = await permissions.target(caller, name);
      const mode = main ? 'main' : redirect ? 'redirect' : 'serve';
      const hosts = await domains.add(target, {
        ...parseAddress(typed, addresses.domain),
        mode,
        keepPath,
        twin: !noWww,
      });
      return inspectDomains(options, target, hosts);
    },
    render: report,
  });

  const verify = command({
    ...changing,
    needs: 'admin',
    name: 'domain verify',
    summary: "Check a domain's DNS records now, and serve it once proved",
    details: [
      'The exit status is 1 if any domain is still unproved. The matching www or non-www domain is also checked, if it only redirects.',
    ],
    args: z.object({
      name: yourName,
      address: address.optional().meta({ label: 'HOST[/PATH]', description: 'The domain to check (default: all)' }),
    }),
    audit: (args) => `${args.name} ${args.address ?? ''}`.trim(),
    async run({ name, address: typed }, { caller }) {
      const hosts = typed === undefined ? undefined : (await named(caller, name, typed)).map(({ host }) => host);
      return inspectDomains(options, await permissions.target(caller, name), hosts);
    },
    render: report,
    exitStatus: (all) => (all.some(({ state }) => state === 'unproved') ? 1 : 0),
  });

  const ls = command({
    name: 'domain ls',
    summary: 'List your domains, or those of one site, app or machine',
    role: 'user',
    scope: 'read',
    needs: 'deploy',
    args: z.object({ name: yourName.optional().meta({ ...yourName.meta() }) }),
    positional: ['name'],
    async run({ name }, { caller }) {
      const whose =
        name === undefined ? { ownerId: caller.accountId } : { targetId: (await permissions.target(caller, name)).id };
      const all = await domains.list(whose);
      return all.map((domain) => summariseDomain(domain, all, options));
    },
    render: (rows, view, { name }) =>
      rows.length === 0
        ? [`There are no domains. To add one: ${view.prefix}domain add ${name ?? 'NAME'} HOST`]
        : table(
            rows,
            [
              { title: 'DOMAIN', value: (row) => addressText(row) },
              { title: 'LEADS TO', value: (row) => row.name },
              { title: 'STATE', value: stateText },
            ],
            view,
          ),
  });

  const rm = command({
    ...changing,
    name: 'domain rm',
    summary: 'Remove a domain, along with its www or non-www redirect',
    args: z.object({ name: yourName, address }),
    async confirm({ name, address: typed }, caller) {
      const going = await named(caller, name, typed);
      const serving = going.some((each) => each.proved_at);
      return serving ? `This stops serving ${name} at ${going.map(addressText).join(' and ')}.` : undefined;
    },
    audit: (args) => `${args.name} ${args.address}`,
    async run({ name, address: typed }, { caller }) {
      const going = await named(caller, name, typed);
      await domains.remove(going);
      return going.map(({ host, path }) => ({ name, host, path }));
    },
    render: (gone) => [`Removed ${gone.map(addressText).join(' and ')}.`],
  });

  return [add, verify, ls, rm];
}
