import { z } from 'zod';
import { BerthError } from '../lib/errors.js';
import { SSH_PORT } from '../machines/drivers/driver.js';
import type { Machine } from '../machines/records.js';
import { wholeNumber, yourName } from './arguments.js';
import { type Call, type Command, command, type View } from './command.js';
import { type MachineOptions, type MachineSummary, sharingText, summariseMachine } from './machine-summary.js';

function render(machine: MachineSummary, { prefix }: View): string[] {
  const howToReach = `To reach it, send 'Authorization: Bearer TOKEN', with a token from: ${prefix}token create --scope machines`;
  return [sharingText(machine), ...(machine.public ? [] : [howToReach])];
}

export function shareCommands(options: MachineOptions): Command[] {
  const { machines } = options;
  const shared = { role: 'user', scope: 'machines', render } as const;

  async function change(name: string, { caller }: Call, changed: Partial<Machine>): Promise<MachineSummary> {
    const { id } = await machines.records.get(caller, name);
    return summariseMachine(await machines.records.update(id, changed), options);
  }

  function visibility(word: string, summary: string, changed: Partial<Machine>): Command {
    return command({
      ...shared,
      name: `share ${word}`,
      summary,
      args: z.object({ name: yourName }),
      positional: ['name'],
      audit: ({ name }) => name,
      run: ({ name }, call) => change(name, call, changed),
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
      if (args.port === SSH_PORT)
        throw new BerthError({
          code: 'reserved',
          message: `Port ${SSH_PORT} is Berth's own way in.`,
          fix: 'Choose another.',
        });
      return change(args.name, call, { port: args.port });
    },
  });

  const show = command({
    ...shared,
    scope: 'read',
    name: 'share show',
    summary: "Show who can reach a machine's URL",
    args: z.object({ name: yourName }),
    positional: ['name'],
    run: async ({ name }, { caller }) => summariseMachine(await machines.records.get(caller, name), options),
  });

  return [
    visibility('public', "Open a machine's URL to everyone", { public: true, hold_name: true }),
    visibility('private', "Close a machine's URL to all but your own tokens", { public: false }),
    port,
    show,
  ];
}
