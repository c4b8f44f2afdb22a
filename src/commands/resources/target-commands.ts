import { z } from 'zod';
import type { Permissions } from '../../core/access/permissions.js';
import type { Role } from '../../core/accounts/roles.js';
import type { Apps } from '../../core/apps/apps.js';
import type { AppControls } from '../../deploy/pipeline/app-controls.js';
import type { UserMachines } from '../../machines/index.js';
import { nameArg, newNameArg, tagsArg } from '../framework/arguments.js';
import { defineCommand } from '../framework/command.js';
import { formatTable } from '../framework/text-layout.js';
import { type AppSummary, type AppSummaryOptions, summariseApp } from './app-summary.js';
import { type MachineSummary, type MachineSummaryOptions, summariseMachine } from './machine-summary.js';
import type { TargetLookup } from './target-lookup.js';

const KINDS = ['site', 'app', 'machine'] as const;

/** The owner of a site, app or machine, and the caller's role on it. */
export interface Ownership {
  role: Role;
  owner: string;
}

/** One row of `ls`. */
export type ListedTarget = (AppSummary | MachineSummary) & Ownership;

const tagsOrLabels = (row: ListedTarget): string[] => (row.kind === 'machine' ? row.tags : row.labels);

interface TargetCommandOptions extends AppSummaryOptions, MachineSummaryOptions {
  targetLookup: TargetLookup;
  apps: Apps;
  machines: UserMachines;
  appControls: AppControls;
  permissions: Permissions;
}

/** Returns the commands that work on sites, apps and machines alike: `ls`, `rename` and `rm`. */
export function targetCommands(options: TargetCommandOptions) {
  const { targetLookup, apps, releases, appControls, machines, permissions, addresses } = options;

  const ls = defineCommand({
    name: 'ls',
    topic: 'apps',
    featured: true,
    summary: 'List your sites, apps and machines, and those shared with you',
    examples: ['ls --kind machine --tag test'],
    role: 'user',
    scope: 'read',
    needs: 'view',
    args: z.object({
      text: z.string().default('').meta({ label: 'TEXT', description: 'Show only names that contain this text' }),
      kind: z
        .enum(KINDS, { error: 'must be site, app or machine' })
        .optional()
        .meta({ label: 'KIND', complete: [...KINDS], description: 'Show only this kind: site, app or machine' }),
      tag: tagsArg('Show only those with this tag or label; can be repeated'),
    }),
    positional: ['text'],
    async run({ text, kind, tag }, { caller, progress }) {
      const shared = await permissions.sharedWith(caller.accountId);
      const ownershipOf = (id: string): Ownership => shared.get(id) ?? { role: 'owner', owner: caller.handle };
      const sharedIds = [...shared.keys()];
      const [sites, machineRecords] = await Promise.all([
        apps.list(caller, sharedIds),
        machines.records.list(caller, sharedIds),
      ]);
      const ids = sites.map((app) => app.id);
      const [live, newest] = await Promise.all([releases.live(ids), releases.newest(ids)]);
      const all: ListedTarget[] = [
        ...sites.map((app) => ({
          ...summariseApp(app, { live: live.get(app.id), newest: newest.get(app.id) }, options),
          ...ownershipOf(app.id),
        })),
        ...(await Promise.all(
          machineRecords.map(async (machine) => ({
            ...(await summariseMachine(machine, options)),
            ...ownershipOf(machine.id),
            ...(ownershipOf(machine.id).role === 'view' && { error: null }),
          })),
        )),
      ];
      if (all.length === 0)
        progress(`You have nothing yet. For a machine: new. For a site: git push ${addresses.remote('NAME')} HEAD`);
      return all
        .filter((each) => each.name.includes(text) && (kind ?? each.kind) === each.kind)
        .filter((each) => tag.every((wanted) => tagsOrLabels(each).includes(wanted)))
        .sort((a, b) => (a.name < b.name ? -1 : 1));
    },
    render(rows, view) {
      const tagsOf = (row: ListedTarget): string => tagsOrLabels(row).join(' ');
      const ownerOf = ({ role, owner }: ListedTarget): string => (role === 'owner' ? '' : `${owner} (${role})`);
      if (rows.length === 0) return [];
      return formatTable(
        rows,
        [
          { title: 'NAME', value: (row) => row.name },
          { title: 'KIND', value: (row) => row.kind, optional: true },
          { title: 'STATE', value: (row) => row.state },
          { title: 'URL', value: (row) => row.url },
          { title: 'ACCESS', value: (row) => row.visibility, optional: true },
          ...(rows.some(ownerOf) ? [{ title: 'SHARED BY', value: ownerOf }] : []),
          ...(rows.some(tagsOf) ? [{ title: 'TAGS', value: tagsOf, optional: true }] : []),
        ],
        view,
      );
    },
  });

  const rename = defineCommand({
    name: 'rename',
    topic: 'apps',
    summary: 'Rename a site, app or machine',
    details: [
      "The old URL and git remote stop working immediately. The old name stays reserved for you, for the same period as after 'rm'. An app's BERTH_NAME and BERTH_URL variables change at its next restart, and so does the hostname of a machine that runs in a sandbox.",
    ],
    role: 'user',
    scope: 'of the name',
    needs: 'owner',
    args: z.object({ name: nameArg, to: newNameArg.meta({ ...newNameArg.meta(), label: 'NEW' }) }),
    positional: ['name', 'to'],
    audit: ({ name, to }) => `${name} ${to}`,
    async run({ name, to }, { caller }) {
      const { app, machine } = await targetLookup.get(caller, name);
      await (machine ? machines.lifecycle.rename(caller, machine.id, to) : apps.rename(caller, app, to));
      return targetLookup.describe(caller, to);
    },
    render: (renamed) => [
      `Now at ${renamed.url}`,
      renamed.kind === 'machine'
        ? `To connect: ${renamed.ssh}`
        : `In your clones: git remote set-url REMOTE ${renamed.remote}`,
    ],
  });

  const rm = defineCommand({
    name: 'rm',
    topic: 'apps',
    summary: 'Remove a site, app or machine, with all its data',
    details: [
      'For a site or app, this also removes its repository, previews and volume. For a machine, it removes the disk.',
      "The name stays reserved for you for 30 days, unless the operator has set another period. If Berth generated a machine's name, the name is not reserved, unless the machine was ever public or shared.",
    ],
    role: 'user',
    scope: 'of the name',
    needs: 'owner',
    anonymous: true,
    args: z.object({ name: nameArg }),
    positional: ['name'],
    async confirm({ name }, caller) {
      const { app } = await targetLookup.get(caller, name);
      if (!app) return `This removes the machine ${name} and its disk.`;
      const volume = app.volume_mib > 0 ? ' Its /data volume is also removed.' : '';
      if (app.parent_id) return `This removes the preview ${name}, and keeps its branch.${volume}`;
      return `This removes ${name}, its git repository and all its releases.${volume}`;
    },
    audit: ({ name }) => name,
    async run({ name }, { caller }) {
      const { app, machine } = await targetLookup.get(caller, name);
      const heldUntil = await (machine ? machines.lifecycle.remove(machine.id) : appControls.remove(app));
      return { name, heldUntil: heldUntil?.toISOString() ?? null };
    },
    render: ({ name, heldUntil }) => [
      `Removed ${name}.${heldUntil ? ` The name is held for you until ${heldUntil.slice(0, 10)}.` : ''}`,
    ],
  });

  return [ls, rename, rm];
}
