import { z } from 'zod';
import { BerthError } from '../lib/errors.js';
import { isBerthsPort } from '../machines/drivers/driver.js';
import type { AppDetails } from './app-summary.js';
import { wholeNumber, yourName } from './arguments.js';
import { type Command, command, type View } from './command.js';
import { type MachineSummary, sharingText } from './machine-summary.js';
import { describe, lookUp, type NamedOptions } from './named.js';

function render(shared: MachineSummary | AppDetails, { prefix }: View): string[] {
  const isMachine = shared.kind === 'machine';
  const howToReach = `To reach it, send 'Authorization: Bearer TOKEN', with a token from: ${prefix}token create --scope ${isMachine ? 'machines' : 'read'}`;
  return [
    isMachine ? sharingText(shared) : `${shared.url} is ${shared.public ? 'public' : 'private'}.`,
    ...(shared.public ? [] : [howToReach]),
  ];
}

export function shareCommands(options: NamedOptions): Command[] {
  const { apps, machines } = options;
  const shared = { role: 'user', scope: 'machines', render } as const;

  function visibility(word: 'public' | 'private', summary: string): Command {
    const changed = { public: word === 'public' };
    return command({
      ...shared,
      scope: 'of the name',
      name: `share ${word}`,
      summary,
      args: z.object({ name: yourName }),
      positional: ['name'],
      audit: ({ name }) => name,
      async run({ name }, { caller }) {
        const { app, machine } = await lookUp(options, caller, name);
        if (machine)
          await machines.records.update(machine.id, { ...changed, hold_name: machine.hold_name || changed.public });
        else await apps.configure(app, changed);
        return describe(options, caller, name);
      },
    });
  }

  const port = command({
    ...shared,
    name: 'share port',
    summary: "Choose the port that a machine's URL leads to",
    details: ['PORT has the new number in shells that are opened afterwards.'],
    args: z.object({
      name: yourName,
      port: wholeNumber(65_535).meta({ label: 'PORT', description: 'It is 8080 at first' }),
    }),
    positional: ['name', 'port'],
    audit: (args) => `${args.name} ${args.port}`,
    async run(args, call) {
      if (isBerthsPort(args.port))
        throw new BerthError({
          code: 'reserved',
          message: `Port ${args.port} is Berth's own way in.`,
          fix: 'Choose another.',
        });
      await machines.records.update((await machines.records.get(call.caller, args.name)).id, { port: args.port });
      return describe(options, call.caller, args.name);
    },
  });

  const show = command({
    ...shared,
    scope: 'read',
    name: 'share show',
    summary: 'Show who can reach a URL',
    args: z.object({ name: yourName }),
    positional: ['name'],
    run: ({ name }, { caller }) => describe(options, caller, name),
  });

  return [
    visibility('public', 'Open a URL to everyone'),
    visibility('private', 'Close a URL to all but your own tokens'),
    port,
    show,
  ];
}
