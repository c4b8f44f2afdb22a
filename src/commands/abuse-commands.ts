import { z } from 'zod';
import { ago, count } from '../lib/units.js';
import type { Abuse } from '../publish/abuse.js';
import { howMany } from './arguments.js';
import { ADMIN, type Command, command } from './command.js';
import { table } from './layout.js';

const name = z.string().meta({ label: 'NAME', description: "Anyone's site, app or machine" });

export function abuseCommands({ abuse }: { abuse: Abuse }): Command[] {
  const reports = command({
    ...ADMIN,
    name: 'admin reports',
    summary: "List visitors' reports of abuse, newest first",
    args: z.object({ limit: howMany('reports', 50, 10_000) }),
    run: ({ limit }) => abuse.list(limit),
    render: (rows, view) =>
      rows.length === 0
        ? ['There are no reports.']
        : table(
            rows,
            [
              { title: 'WHEN', value: (row) => ago(row.createdAt) },
              { title: 'NAME', value: (row) => row.name },
              { title: 'OWNER', value: (row) => row.owner },
              { title: 'REASON', value: (row) => row.reason, optional: true },
              { title: 'URL', value: (row) => row.url, optional: true },
            ],
            view,
          ),
  });

  const dismiss = command({
    ...ADMIN,
    name: 'admin dismiss',
    summary: "Drop a name's reports",
    args: z.object({ name }),
    positional: ['name'],
    audit: (args) => args.name,
    run: async (args) => ({ name: args.name, dismissed: await abuse.dismiss(args.name) }),
    render: ({ dismissed }) => [`Dropped ${count(dismissed, 'report')}.`],
  });

  const takedown = command({
    ...ADMIN,
    name: 'admin takedown',
    summary: 'Take a URL off the web, whatever its owner deploys',
    details: [
      "It answers 410, with its previews, releases and domains, and its reports are dropped. Nothing is removed or stopped; 'admin lock' keeps its owner from starting over.",
    ],
    args: z.object({
      name,
      reason: z
        .string()
        .max(500, { error: 'can have at most 500 characters' })
        .default('')
        .meta({ label: 'TEXT', description: 'For its owner to see' }),
    }),
    positional: ['name'],
    audit: (args) => args.name,
    async run(args, { caller }) {
      await abuse.takeDown(caller, args.name, args.reason);
      return args;
    },
    render: (done, { prefix }) => [`Took ${done.name} down. To undo that: ${prefix}admin restore ${done.name}`],
  });

  const restore = command({
    ...ADMIN,
    name: 'admin restore',
    summary: 'Put back what was taken down',
    args: z.object({ name }),
    positional: ['name'],
    audit: (args) => args.name,
    async run(args, { caller }) {
      await abuse.takeDown(caller, args.name, null);
      return args;
    },
    render: (done) => [`${done.name} is served again.`],
  });

  return [reports, dismiss, takedown, restore];
}
