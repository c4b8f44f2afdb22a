import { z } from 'zod';
import type { Caller } from '../accounts/caller.js';
import { BerthError, UsageError } from '../lib/errors.js';
import { readableCode } from '../lib/secrets.js';
import { unlessAborted } from '../lib/signals.js';
import { isBerthsPort } from '../machines/drivers/driver.js';
import type { Passwords } from '../sharing/passwords.js';
import { wholeNumber, yourName } from './arguments.js';
import { type Call, type Command, command } from './command.js';
import { readText } from './input.js';
import { lookUp } from './named.js';
import { describeSharing, type Sharing, type SharingOptions, sharingLines } from './sharing-summary.js';

const PASSWORD_LENGTH = { least: 8, most: 200 };

async function choosePassword(name: string, given: string | undefined, call: Call): Promise<string> {
  if (given === undefined) return readableCode(3, 4);
  const { least, most } = PASSWORD_LENGTH;
  const password = given === '-' ? await readText(call, 'The password', `share password ${name} -`) : given;
  if (password.trim().length >= least && password.length <= most && !/\p{Cc}/u.test(password)) return password;
  throw new UsageError({
    message: `A password is one line of ${least} to ${most} characters. Nothing was changed.`,
    fix: 'To have one made up',
    command: `share password ${name}`,
  });
}

/** The commands that say how open a URL is. */
export function shareCommands(options: SharingOptions & { passwords: Passwords }): Command[] {
  const { apps, machines, passwords } = options;
  const named = {
    role: 'user',
    scope: 'of the name',
    needs: 'admin',
    args: z.object({ name: yourName }),
    positional: ['name'] as string[],
    render: sharingLines,
  } as const;

  async function open(
    caller: Caller,
    name: string,
    to: { public: boolean; password: string | null },
  ): Promise<Sharing> {
    const { app, machine } = await lookUp(options, caller, name);
    const wasHandedOut = to.public || to.password !== null;
    if (machine) await machines.records.update(machine.id, { ...to, hold_name: machine.hold_name || wasHandedOut });
    else await apps.configure(app, to);
    return describeSharing(options, caller, name);
  }

  const everyone = command({
    ...named,
    name: 'share public',
    summary: 'Open a URL to everyone',
    audit: ({ name }) => name,
    run: ({ name }, { caller }) => open(caller, name, { public: true, password: null }),
  });

  const nobody = command({
    ...named,
    name: 'share private',
    summary: 'Close a URL to all but you, and those it is shared with',
    details: [
      'Any password stops working, and so do the connections of visitors who are now shut out. Links go on working.',
    ],
    audit: ({ name }) => name,
    run: ({ name }, { caller }) => open(caller, name, { public: false, password: null }),
  });

  const password = command({
    ...named,
    name: 'share password',
    summary: 'Open a URL to whoever knows a password',
    details: ['Setting it shuts out everyone who got in with an earlier one.'],
    examples: ['share password blog', 'share password blog - < password.txt'],
    args: z.object({
      name: yourName,
      password: z.string().optional().meta({
        label: 'PASSWORD',
        description: "Left out, one is made up and shown once; '-' reads it from standard input",
      }),
    }),
    positional: ['name', 'password'],
    audit: ({ name }) => name,
    async run({ name, password: given }, call) {
      await lookUp(options, call.caller, name);
      const chosen = await choosePassword(name, given, call);
      const hash = await unlessAborted(passwords.hash(chosen), call.signal);
      const now = await open(call.caller, name, { public: false, password: hash });
      return { ...now, password: given === undefined ? chosen : null };
    },
    render: (now, view) => [
      ...sharingLines(now, view),
      ...(now.password ? [`The password, not shown again: ${now.password}`] : []),
    ],
  });

  const port = command({
    ...named,
    scope: 'machines',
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
      return describeSharing(options, call.caller, args.name);
    },
  });

  const show = command({
    ...named,
    scope: 'read',
    name: 'share show',
    summary: 'Show who can reach a URL',
    run: ({ name }, { caller }) => describeSharing(options, caller, name),
  });

  return [everyone, nobody, password, port, show];
}
