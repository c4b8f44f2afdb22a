import { z } from 'zod';
import type { App, Apps } from '../apps/apps.js';
import type { Releases } from '../apps/releases.js';
import type { Addresses } from '../lib/addresses.js';
import { ago, count, formatBytes } from '../lib/units.js';
import { type AppSummary, summariseApp, summariseRelease } from './app-summary.js';
import { newName, yourName } from './arguments.js';
import { type Command, command } from './command.js';
import { fields, table } from './layout.js';

export interface AppCommandOptions {
  apps: Apps;
  releases: Releases;
  addresses: Addresses;
}

export function appCommands({ apps, releases, addresses }: AppCommandOptions): Command[] {
  async function summarise(app: App): Promise<AppSummary> {
    return summariseApp(app, (await releases.list(app.id, 1))[0], addresses);
  }

  const ls = command({
    name: 'ls',
    summary: 'List your sites',
    role: 'user',
    scope: 'read',
    args: z.object({}),
    async run(_, { caller, say }) {
      const owned = await apps.list(caller);
      const newest = await releases.newest(owned.map((app) => app.id));
      if (owned.length === 0) say(`You have nothing yet. To put a site up: git push ${addresses.remote('NAME')} HEAD`);
      return owned.map((app) => summariseApp(app, newest.get(app.id), addresses));
    },
    render: (rows, view) =>
      rows.length === 0
        ? []
        : table(
            rows,
            [
              { title: 'NAME', value: (row) => row.name },
              { title: 'KIND', value: (row) => row.kind, optional: true },
              { title: 'STATE', value: (row) => row.state },
              { title: 'URL', value: (row) => row.url },
            ],
            view,
          ),
  });

  const create = command({
    name: 'create',
    summary: 'Take a name for a site before you push to it',
    details: ['A first push or upload does this by itself.'],
    role: 'user',
    scope: 'deploy',
    args: z.object({ name: newName }),
    positional: ['name'],
    audit: ({ name }) => name,
    run: async ({ name }, { caller }) => summarise(await apps.create(caller, name)),
    render: (app) => [`Created ${app.name}, which will be at ${app.url}`, `To deploy it: git push ${app.remote} HEAD`],
  });

  const show = command({
    name: 'show',
    summary: "Show a site's addresses, settings and live release",
    role: 'user',
    scope: 'read',
    args: z.object({ name: yourName }),
    positional: ['name'],
    async run({ name }, { caller }) {
      const app = await apps.get(caller, name);
      const [[newest], live] = await Promise.all([releases.list(app.id, 1), releases.find(app.id, app.live_release)]);
      return {
        ...summariseApp(app, newest, addresses),
        liveRelease: live ? summariseRelease(live, app) : null,
        newestRelease: newest ? summariseRelease(newest, app) : null,
      };
    },
    render: ({ liveRelease: live, newestRelease: newest, ...app }, view) =>
      fields(
        [
          ['Name', app.name],
          ['Kind', app.kind],
          ['State', app.state],
          ['URL', app.url],
          ['Remote', app.remote],
          ['Release', live && `${live.number}: ${live.commit.slice(0, 7)} ${live.subject} (${ago(live.createdAt)})`],
          ['Size', live && `${count(live.files ?? 0, 'file')}, ${formatBytes(live.bytes ?? 0)}`],
          ['Newest', newest && !newest.live ? `${newest.number}: ${newest.error ?? newest.state}` : null],
          ['Settings', `branch=${app.branch ?? ''} dir=${app.dir} spa=${app.spa}`],
        ],
        view.columns,
      ),
  });

  const rename = command({
    name: 'rename',
    summary: 'Give a site another name',
    details: ['The old URL and git remote stop working at once. The old name is held for you, as after rm.'],
    role: 'user',
    scope: 'deploy',
    args: z.object({ name: yourName, to: newName.meta({ ...newName.meta(), label: 'NEW' }) }),
    positional: ['name', 'to'],
    audit: ({ name, to }) => `${name} ${to}`,
    run: async ({ name, to }, { caller }) => summarise(await apps.rename(caller, await apps.get(caller, name), to)),
    render: (app) => [`Now at ${app.url}`, `In your clones: git remote set-url REMOTE ${app.remote}`],
  });

  const rm = command({
    name: 'rm',
    summary: 'Remove a site, with its repository and releases',
    details: ['For 30 days, unless the operator has set another time, only you can take the name again.'],
    role: 'user',
    scope: 'deploy',
    args: z.object({ name: yourName }),
    positional: ['name'],
    confirm: async ({ name }, caller) =>
      `This removes ${(await apps.get(caller, name)).name}, its git repository and all its releases.`,
    audit: ({ name }) => name,
    async run({ name }, { caller }) {
      const heldUntil = await apps.remove(await apps.get(caller, name));
      return { name, heldUntil: heldUntil.toISOString() };
    },
    render: ({ name, heldUntil }) => [`Removed ${name}. The name is held for you until ${heldUntil.slice(0, 10)}.`],
  });

  return [ls, create, show, rename, rm];
}
