import { z } from 'zod';
import type { Apps } from '../apps/apps.js';
import type { Addresses } from '../lib/addresses.js';
import { summariseApp } from './app-summary.js';
import { newName } from './arguments.js';
import { type Command, command } from './command.js';

export function createCommand({ apps, addresses }: { apps: Apps; addresses: Addresses }): Command {
  return command({
    name: 'create',
    summary: 'Take a name for a site before you push to it',
    details: ['A first push or upload does this by itself.'],
    role: 'user',
    scope: 'deploy',
    args: z.object({ name: newName }),
    positional: ['name'],
    audit: ({ name }) => name,
    run: async ({ name }, { caller }) => summariseApp(await apps.create(caller, name), undefined, addresses),
    render: (app) => [`Created ${app.name}, which will be at ${app.url}`, `To deploy it: git push ${app.remote} HEAD`],
  });
}
