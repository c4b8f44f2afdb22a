import { z } from 'zod';
import type { Caller } from '../accounts/caller.js';
import type { App, Apps } from '../apps/apps.js';
import type { Releases } from '../apps/releases.js';
import type { Machine } from '../machines/records.js';
import { type AppDetails, type AppSummary, appFields, describeApp, summariseApp } from './app-summary.js';
import { newName, tags, yourName } from './arguments.js';
import { type Command, command } from './command.js';
import { fields, table } from './layout.js';
import { type MachineOptions, type MachineSummary, machineFields, summariseMachine } from './machine-summary.js';

export interface NameCommandOptions extends MachineOptions {
  apps: Apps;
  releases: Releases;
}

export type Named = { app: App; machine?: undefined } | { machine: Machine; app?: undefined };

export async function lookUp(
  { apps, machines }: Pick<NameCommandOptions, 'apps' | 'machines'>,
  caller: Caller,
  name: string,
): Promise<Named> {
  const machine = await machines.records.find(caller, name);
  return machine ? { machine } : { app: await apps.get(caller, name) };
}

/** The commands that take a site or a machine alike. */
export function nameCommands(options: NameCommandOptions): Command[] {
  const { apps, releases, machines, addresses } = options;

  async function describe({ app, machine }: Named): Promise<AppDetails | MachineSummary> {
    return machine ? summariseMachine(machine, options) : describeApp(app, options);
  }

  const ls = command({
    name: 'ls',
    summary: 'List your sites and machines',
    examples: ['ls --kind machine --tag test'],
    role: 'user',
    scope: 'read',
    args: z.object({
      text: z.string().default('').meta({ label: 'TEXT', description: 'Only names that contain this' }),
      kind: z
        .enum(['site', 'machine'], { error: 'must be site or machine' })
        .optional()
        .meta({ label: 'KIND', complete: ['site', 'machine'], description: 'Only sites, or only machines' }),
      tag: tags('Only machines with this tag; can be repeated'),
    }),
    positional: ['text'],
    async run({ text, kind, tag }, { caller, say }) {
      const [sites, own] = await Promise.all([apps.list(caller), machines.records.list(caller)]);
      const newest = await releases.newest(sites.map((app) => app.id));
      const all: (AppSummary | MachineSummary)[] = [
        ...sites.map((app) => summariseApp(app, newest.get(app.id), addresses)),
        ...(await Promise.all(own.map((machine) => summariseMachine(machine, options)))),
      ];
      if (all.length === 0)
        say(`You have nothing yet. For a machine: new. For a site: git push ${addresses.remote('NAME')} HEAD`);
      return all
        .filter((each) => each.name.includes(text) && (kind ?? each.kind) === each.kind)
        .filter((each) => tag.every((wanted) => each.kind === 'machine' && each.tags.includes(wanted)))
        .sort((a, b) => (a.name < b.name ? -1 : 1));
    },
    render(rows, view) {
      const tagsOf = (row: AppSummary | MachineSummary): string => (row.kind === 'machine' ? row.tags.join(' ') : '');
      if (rows.length === 0) return [];
      return table(
        rows,
        [
          { title: 'NAME', value: (row) => row.name },
          { title: 'KIND', value: (row) => row.kind, optional: true },
          { title: 'STATE', value: (row) => row.state },
          { title: 'URL', value: (row) => row.url },
          ...(rows.some(tagsOf) ? [{ title: 'TAGS', value: tagsOf, optional: true }] : []),
        ],
        view,
      );
    },
  });

  const show = command({
    name: 'show',
    summary: 'Show the addresses, state and settings of a site or machine',
    role: 'user',
    scope: 'read',
    args: z.object({ name: yourName }),
    positional: ['name'],
    run: async ({ name }, { caller }) => describe(await lookUp(options, caller, name)),
    render: (shown, view) => fields(shown.kind === 'machine' ? machineFields(shown) : appFields(shown), view.columns),
  });

  const rename = command({
    name: 'rename',
    summary: 'Give a site or machine another name',
    details: [
      "The old URL and git remote stop working at once. The old name is held for you, as after rm. A sandbox's hostname follows at its next start.",
    ],
    role: 'user',
    scope: 'of the name',
    args: z.object({ name: yourName, to: newName.meta({ ...newName.meta(), label: 'NEW' }) }),
    positional: ['name', 'to'],
    audit: ({ name, to }) => `${name} ${to}`,
    async run({ name, to }, { caller }) {
      const { app, machine } = await lookUp(options, caller, name);
      await (machine ? machines.lifecycle.rename(caller, machine.id, to) : apps.rename(caller, app, to));
      return describe(await lookUp(options, caller, to));
    },
    render: (now) => [
      `Now at ${now.url}`,
      now.kind === 'machine' ? `To get in: ${now.ssh}` : `In your clones: git remote set-url REMOTE ${now.remote}`,
    ],
  });

  const rm = command({
    name: 'rm',
    summary: 'Remove a site with its repository, or a machine with its disk',
    details: [
      "For 30 days, unless the operator has set another time, only you can take the name again. A machine's made-up name is free at once, unless it was ever public.",
    ],
    role: 'user',
    scope: 'of the name',
    args: z.object({ name: yourName }),
    positional: ['name'],
    async confirm({ name }, caller) {
      const { machine } = await lookUp(options, caller, name);
      return machine
        ? `This removes the machine ${name} and its disk.`
        : `This removes ${name}, its git repository and all its releases.`;
    },
    audit: ({ name }) => name,
    async run({ name }, { caller }) {
      const { app, machine } = await lookUp(options, caller, name);
      const heldUntil = await (machine ? machines.lifecycle.remove(machine.id) : apps.remove(app));
      return { name, heldUntil: heldUntil?.toISOString() ?? null };
    },
    render: ({ name, heldUntil }) => [
      `Removed ${name}.${heldUntil ? ` The name is held for you until ${heldUntil.slice(0, 10)}.` : ''}`,
    ],
  });

  return [ls, show, rename, rm];
}
