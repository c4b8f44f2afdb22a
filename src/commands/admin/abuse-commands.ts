import { z } from 'zod';
import type { AbuseReports } from '../../deploy/publish/abuse-reports.js';
import { formatCount, formatTimeAgo } from '../../lib/text/units.js';
import { limitArg } from '../framework/arguments.js';
import { ADMIN_ONLY, defineCommand } from '../framework/command.js';
import { formatTable } from '../framework/text-layout.js';

const nameArg = z.string().meta({ label: 'NAME', description: 'A site, app or machine of any account' });

/** Returns the admin commands that review abuse reports and take URLs down. */
export function abuseCommands({ abuseReports }: { abuseReports: AbuseReports }) {
  const reports = defineCommand({
    ...ADMIN_ONLY,
    name: 'admin reports',
    summary: 'List abuse reports from visitors, newest first',
    args: z.object({ limit: limitArg('reports', 50, 10_000) }),
    run: ({ limit }) => abuseReports.list(limit),
    render: (rows, view) =>
      rows.length === 0
        ? ['There are no reports.']
        : formatTable(
            rows,
            [
              { title: 'WHEN', value: (row) => formatTimeAgo(row.createdAt) },
              { title: 'NAME', value: (row) => row.name },
              { title: 'OWNER', value: (row) => row.owner },
              { title: 'REASON', value: (row) => row.reason, optional: true },
              { title: 'URL', value: (row) => row.url, optional: true },
            ],
            view,
          ),
  });

  const dismiss = defineCommand({
    ...ADMIN_ONLY,
    name: 'admin dismiss',
    summary: 'Dismiss the abuse reports about a site, app or machine',
    args: z.object({ name: nameArg }),
    positional: ['name'],
    audit: (args) => args.name,
    run: async (args) => ({ name: args.name, dismissed: await abuseReports.dismiss(args.name) }),
    render: ({ dismissed }) => [`Dismissed ${formatCount(dismissed, 'report')}.`],
  });

  const takedown = defineCommand({
    ...ADMIN_ONLY,
    name: 'admin takedown',
    summary: 'Take a site, app or machine off the web',
    details: [
      "Visitors get 410 Gone from its URL, previews, release URLs and custom domains, even after a new deploy. The abuse reports about it are dismissed. Nothing is removed or stopped. To keep the owner from publishing under another name, use 'admin lock'.",
    ],
    args: z.object({
      name: nameArg,
      reason: z
        .string()
        .max(500, { error: 'can have at most 500 characters' })
        .default('')
        .meta({ label: 'TEXT', description: 'The reason, which is shown to the owner' }),
    }),
    positional: ['name'],
    audit: (args) => args.name,
    async run(args, { caller }) {
      await abuseReports.takeDown(caller, args.name, args.reason);
      return args;
    },
    render: (result, { prefix }) => [`Took ${result.name} down. To undo that: ${prefix}admin restore ${result.name}`],
  });

  const restore = defineCommand({
    ...ADMIN_ONLY,
    name: 'admin restore',
    summary: 'Serve a site, app or machine again after a takedown',
    args: z.object({ name: nameArg }),
    positional: ['name'],
    audit: (args) => args.name,
    async run(args, { caller }) {
      // Passing null as the reason undoes the takedown.
      await abuseReports.takeDown(caller, args.name, null);
      return args;
    },
    render: (result) => [`${result.name} is served again.`],
  });

  return [reports, dismiss, takedown, restore];
}
