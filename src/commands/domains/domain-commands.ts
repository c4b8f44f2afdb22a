import { z } from 'zod';
import type { Permissions } from '../../core/access/permissions.js';
import type { Caller } from '../../core/accounts/caller.js';
import { UsageError } from '../../lib/errors.js';
import { formatDomainAddress, parseDomainAddress } from '../../services/domains/domain-address.js';
import type { Domain } from '../../services/domains/domains.js';
import { flag, nameArg } from '../framework/arguments.js';
import { defineCommand, type RenderContext } from '../framework/command.js';
import { formatTable } from '../framework/text-layout.js';
import {
  type DomainDetails,
  type DomainSummaryOptions,
  formatDomainState,
  inspectDomains,
  renderDomainDetails,
  summariseDomain,
} from './domain-summary.js';

const addressArg = z.string().meta({
  label: 'HOST[/PATH]',
  description: 'A domain with an optional path, such as example.com or example.com/docs',
});

function renderDomainReport(domains: DomainDetails[], { prefix }: RenderContext, { name }: { name: string }): string[] {
  if (domains.length === 0) return [`${name} has no domains. To add one: ${prefix}domain add ${name} HOST`];
  const nextSteps = [
    '',
    'Set these records at your DNS provider. Changes can take a while to propagate.',
    "Many providers append your domain to a record's name. If yours does, enter only '_berth', 'www' or '@'.",
    `Berth keeps checking. To check now: ${prefix}domain verify ${name}`,
  ];
  return [...renderDomainDetails(domains), ...(domains.every(({ state }) => state === 'live') ? [] : nextSteps)];
}

/** Returns the commands that add, verify, list and remove custom domains. */
export function domainCommands(options: DomainSummaryOptions & { permissions: Permissions }) {
  const { domains, permissions, addresses } = options;
  const writeDefaults = {
    role: 'user',
    scope: 'of the name',
    needs: 'owner',
    positional: ['name', 'address'] as string[],
  } as const;

  /** Finds a domain, together with its www or non-www counterpart if that only redirects. */
  async function findWithTwin(caller: Caller, name: string, rawAddress: string): Promise<Domain[]> {
    return domains.findWithTwin(
      await permissions.findTarget(caller, name),
      parseDomainAddress(rawAddress, addresses.domain),
    );
  }

  const add = defineCommand({
    ...writeDefaults,
    name: 'domain add',
    topic: 'sharing',
    featured: true,
    summary: 'Serve a site, app or machine at your own domain or path',
    details: [
      'This prints the DNS records to create. Nothing is served until the TXT record proves that you own the domain. Adding example.com also adds www.example.com as a redirect, and vice versa.',
      'Different paths of one host can lead to different sites, apps or machines. A request goes to the longest path that matches it. To change the flags of a domain, run the command again.',
    ],
    examples: ['domain add blog example.com --main', 'domain add api example.com/api --keep-path'],
    args: z.object({
      name: nameArg,
      address: addressArg,
      main: flag('Make this the main domain, which all the others redirect to'),
      redirect: flag('Redirect to the main domain instead of serving content'),
      keepPath: flag('Keep PATH in request URLs (by default, it is removed before a request is served)'),
      noWww: flag('Do not add the matching www or non-www domain'),
    }),
    audit: (args) => `${args.name} ${args.address}`,
    async run({ name, address: rawAddress, main, redirect, keepPath, noWww }, { caller }) {
      if (main && redirect)
        throw new UsageError({ message: 'The main domain cannot be a redirect.', fix: 'Leave one flag out.' });
      const target = await permissions.findTarget(caller, name);
      const mode = main ? 'main' : redirect ? 'redirect' : 'serve';
      const hosts = await domains.add(target, {
        ...parseDomainAddress(rawAddress, addresses.domain),
        mode,
        keepPath,
        twin: !noWww,
      });
      return inspectDomains(options, target, hosts);
    },
    render: renderDomainReport,
  });

  const verify = defineCommand({
    ...writeDefaults,
    needs: 'admin',
    name: 'domain verify',
    topic: 'sharing',
    summary: "Check a domain's DNS records now, and serve it once verified",
    details: [
      'The exit status is 1 if any domain is still unverified. The matching www or non-www domain is also checked, if it only redirects.',
    ],
    args: z.object({
      name: nameArg,
      address: addressArg.optional().meta({ label: 'HOST[/PATH]', description: 'The domain to check (default: all)' }),
    }),
    audit: (args) => `${args.name} ${args.address ?? ''}`.trim(),
    async run({ name, address: rawAddress }, { caller }) {
      const hosts =
        rawAddress === undefined ? undefined : (await findWithTwin(caller, name, rawAddress)).map(({ host }) => host);
      return inspectDomains(options, await permissions.findTarget(caller, name), hosts);
    },
    render: renderDomainReport,
    exitStatus: (all) => (all.some(({ state }) => state === 'unproved') ? 1 : 0),
  });

  const ls = defineCommand({
    name: 'domain ls',
    topic: 'sharing',
    summary: 'List your domains, or those of one site, app or machine',
    role: 'user',
    scope: 'read',
    needs: 'deploy',
    args: z.object({ name: nameArg.optional().meta({ ...nameArg.meta() }) }),
    positional: ['name'],
    async run({ name }, { caller }) {
      const filter =
        name === undefined
          ? { ownerId: caller.accountId }
          : { targetId: (await permissions.findTarget(caller, name)).id };
      const all = await domains.list(filter);
      return all.map((domain) => summariseDomain(domain, all, options));
    },
    render: (rows, view, { name }) =>
      rows.length === 0
        ? [`There are no domains. To add one: ${view.prefix}domain add ${name ?? 'NAME'} HOST`]
        : formatTable(
            rows,
            [
              { title: 'DOMAIN', value: (row) => formatDomainAddress(row) },
              { title: 'LEADS TO', value: (row) => row.name },
              { title: 'STATE', value: formatDomainState },
            ],
            view,
          ),
  });

  const rm = defineCommand({
    ...writeDefaults,
    name: 'domain rm',
    topic: 'sharing',
    summary: 'Remove a domain, along with its www or non-www redirect',
    args: z.object({ name: nameArg, address: addressArg }),
    async confirm({ name, address: rawAddress }, caller) {
      const toRemove = await findWithTwin(caller, name, rawAddress);
      const serving = toRemove.some((each) => each.proved_at);
      return serving ? `This stops serving ${name} at ${toRemove.map(formatDomainAddress).join(' and ')}.` : undefined;
    },
    audit: (args) => `${args.name} ${args.address}`,
    async run({ name, address: rawAddress }, { caller }) {
      const toRemove = await findWithTwin(caller, name, rawAddress);
      await domains.remove(toRemove);
      return toRemove.map(({ host, path }) => ({ name, host, path }));
    },
    render: (removed) => [`Removed ${removed.map(formatDomainAddress).join(' and ')}.`],
  });

  return [add, verify, ls, rm];
}
