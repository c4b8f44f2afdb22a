import { z } from 'zod';
import { isReservedGuestPort } from '../../config/guest-ports.js';
import type { SitePasswords } from '../../core/access/site-passwords.js';
import type { Caller } from '../../core/accounts/caller.js';
import type { Apps } from '../../core/apps/apps.js';
import { unlessAborted } from '../../lib/async/abort-signals.js';
import { BerthError, UsageError } from '../../lib/errors.js';
import { readableCode } from '../../lib/secrets.js';
import type { UserMachines } from '../../machines/index.js';
import { nameArg, wholeNumber } from '../framework/arguments.js';
import { type CommandContext, defineCommand } from '../framework/command.js';
import { readStdinText } from '../framework/stdin.js';
import { describeSharing, renderSharing, type SharingDetails, type SharingSummaryOptions } from './sharing-summary.js';

const PASSWORD_LENGTH = { least: 8, most: 200 };

/**
 * Returns the password that the user gave, reading it from standard input for '-'. If they gave none, generates one.
 */
async function choosePassword(name: string, given: string | undefined, context: CommandContext): Promise<string> {
  if (given === undefined) return readableCode(3, 4);
  const { least, most } = PASSWORD_LENGTH;
  const password = given === '-' ? await readStdinText(context, 'The password', `share password ${name} -`) : given;
  if (password.trim().length >= least && password.length <= most && !/\p{Cc}/u.test(password)) return password;
  throw new UsageError({
    message: `A password is one line of ${least} to ${most} characters. Nothing was changed.`,
    fix: 'To generate one',
    command: `share password ${name}`,
  });
}

/** Returns the commands that control whether a URL is public, private or protected by a password. */
export function shareCommands(
  options: SharingSummaryOptions & { apps: Apps; machines: UserMachines; sitePasswords: SitePasswords },
) {
  const { targetLookup, apps, machines, sitePasswords } = options;
  const shareDefaults = {
    role: 'user',
    scope: 'of the name',
    needs: 'admin',
    args: z.object({ name: nameArg }),
    positional: ['name'] as string[],
    render: renderSharing,
  } as const;

  async function setVisibility(
    caller: Caller,
    name: string,
    access: { public: boolean; password: string | null },
  ): Promise<SharingDetails> {
    const { app, machine } = await targetLookup.get(caller, name);
    const isExposed = access.public || access.password !== null;
    // Once strangers can reach a machine's URL, `hold_name` keeps its name reserved after the machine is removed.
    if (machine) await machines.records.update(machine.id, { ...access, hold_name: machine.hold_name || isExposed });
    else await apps.configure(app, access);
    return describeSharing(options, caller, name);
  }

  const makePublic = defineCommand({
    ...shareDefaults,
    name: 'share public',
    topic: 'sharing',
    summary: 'Let anyone open the URL of a site, app or machine',
    audit: ({ name }) => name,
    run: ({ name }, { caller }) => setVisibility(caller, name, { public: true, password: null }),
  });

  const makePrivate = defineCommand({
    ...shareDefaults,
    name: 'share private',
    topic: 'sharing',
    featured: true,
    summary: 'Restrict a URL to you and the people it is shared with',
    details: ['Any password stops working, and visitors who lose access are disconnected. Share links keep working.'],
    audit: ({ name }) => name,
    run: ({ name }, { caller }) => setVisibility(caller, name, { public: false, password: null }),
  });

  const password = defineCommand({
    ...shareDefaults,
    name: 'share password',
    topic: 'sharing',
    summary: 'Protect the URL of a site, app or machine with a password',
    details: ['Setting a new password signs out everyone who used an earlier one.'],
    examples: ['share password blog', 'share password blog - < password.txt'],
    args: z.object({
      name: nameArg,
      password: z.string().optional().meta({
        label: 'PASSWORD',
        description: "The password, or '-' to read it from standard input (default: generate one and show it once)",
      }),
    }),
    positional: ['name', 'password'],
    audit: ({ name }) => name,
    async run({ name, password: given }, context) {
      await targetLookup.get(context.caller, name);
      const chosen = await choosePassword(name, given, context);
      const hash = await unlessAborted(sitePasswords.hash(chosen), context.signal);
      const sharing = await setVisibility(context.caller, name, { public: false, password: hash });
      return { ...sharing, password: given === undefined ? chosen : null };
    },
    render: (sharing, view) => [
      ...renderSharing(sharing, view),
      ...(sharing.password ? [`The password, not shown again: ${sharing.password}`] : []),
    ],
  });

  const port = defineCommand({
    ...shareDefaults,
    scope: 'machines',
    name: 'share port',
    topic: 'sharing',
    summary: "Set the port that a machine's URL forwards to",
    details: ['Shells that are opened afterwards have the new number in the PORT environment variable.'],
    args: z.object({
      name: nameArg,
      port: wholeNumber(65_535).meta({ label: 'PORT', description: 'A port in the machine (initially 8080)' }),
    }),
    positional: ['name', 'port'],
    audit: (args) => `${args.name} ${args.port}`,
    async run(args, context) {
      if (isReservedGuestPort(args.port))
        throw new BerthError({
          code: 'reserved',
          message: `Port ${args.port} is reserved for Berth.`,
          fix: 'Choose another.',
        });
      await machines.records.update((await machines.records.get(context.caller, args.name)).id, { port: args.port });
      return describeSharing(options, context.caller, args.name);
    },
  });

  const show = defineCommand({
    ...shareDefaults,
    scope: 'read',
    name: 'share show',
    topic: 'sharing',
    summary: 'Show who has access to a site, app or machine',
    run: ({ name }, { caller }) => describeSharing(options, caller, name),
  });

  return [makePublic, makePrivate, password, port, show];
}
