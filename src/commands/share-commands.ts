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
    fix: 'To generate one',
    command: `share password ${name}`,
  });
}

/** Returns the commands that control whether a URL is public, private or protected by a password. */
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
    summary: 'Make a URL public',
    audit: ({ name }) => name,
    run: ({ name }, { caller }) => open(caller, name, { public: true, password: null }),
  });

  const nobody = command({
    ...named,
    name: 'share private',
    summary: 'Restrict a URL to you and the people it is shared with',
    details: ['Any password stops working, and visitors who lose access are disconnected. Share links keep working.'],
    audit: ({ name }) => name,
    run: ({ name }, { caller }) => open(caller, name, { public: false, password: null }),
  });

  const password = command({
    ...named,
    name: 'share password',
    summary: 'Protect a URL with a password',
    details: ['Setting a new password signs out everyone who used an earlier one.'],
    examples: ['share password blog', 'share password blog - < password.txt'],
    args: z.object({
      name: yourName,
      password: z.string().optional().meta({
        label: 'PASSWORD',
        description: "The password, or '-' to read it from standard input (default: generate one and show it once)",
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
    summary: "Set the port that a machine's URL forwards to",
    details: ['Shells that are opened afterwards have the new number in the PORT environment variable.'],
    args: z.object({
      name: yourName,
      port: wholeNumber(65_535).meta({ label: 'PORT', description: 'A port in the machine (initially 8080)' }),
    }),
    positional: ['name', 'port'],
    audit: (args) => `${args.name} ${args.port}`,
    async run(args, call) {
      if (isBerthsPort(args.port))
        throw new BerthError({
          code: 'reserved',
          message: `Port ${args.port} is reserved for Berth.`,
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
