import { z } from 'zod';
import type { Accounts } from '../accounts/accounts.js';
import type { Audit } from '../accounts/audit.js';
import type { Caller } from '../accounts/caller.js';
import type { Enrolment } from '../accounts/enrolment.js';
import type { Addresses } from '../lib/addresses.js';
import { BerthError } from '../lib/errors.js';
import { ago } from '../lib/units.js';
import { auditTable } from './account-commands.js';
import { account, flag, howMany, lifetime } from './arguments.js';
import { ADMIN, type Command, command } from './command.js';
import { invitation, invitationLines } from './key-commands.js';
import { table } from './layout.js';

const DAY = 86_400;

export interface AdminCommandOptions {
  accounts: Accounts;
  enrolment: Enrolment;
  audit: Audit;
  addresses: Addresses;
}

/** Returns the admin commands that invite, list, lock, recover and audit accounts. */
export function adminCommands({ accounts, enrolment, audit, addresses }: AdminCommandOptions): Command[] {
  /** Records an administrator's action in the audit trail of the affected account, in addition to their own. */
  async function tellOwner(caller: Caller, target: { id: string; handle: string }, action: string): Promise<void> {
    if (target.id !== caller.accountId)
      await audit.record({ ...caller, accountId: target.id }, { action, target: target.handle });
  }

  async function setLocked(caller: Caller, who: string, locked: boolean): Promise<{ handle: string; locked: boolean }> {
    const target = await accounts.get(who);
    if (locked && target.id === caller.accountId) {
      throw new BerthError({
        code: 'own_account',
        message: 'You cannot lock yourself out.',
        fix: 'Ask another administrator.',
      });
    }
    await accounts.setLocked(target.id, locked);
    await tellOwner(caller, target, locked ? 'admin lock' : 'admin unlock');
    return { handle: target.handle, locked };
  }

  const invite = command({
    ...ADMIN,
    name: 'admin invite',
    summary: 'Get a one-time code that creates an account',
    args: z.object({
      admin: flag('Grant administrator rights; an existing account can also use this code'),
      expires: lifetime('7d', 90 * DAY),
    }),
    audit: ({ admin }) => (admin ? 'administrator' : 'user'),
    async run({ admin, expires }, { caller }) {
      return invitation(
        await enrolment.issue({ kind: admin ? 'admin' : 'invite', seconds: expires, madeBy: caller.fingerprint }),
        addresses,
      );
    },
    render: (result) =>
      invitationLines('Send them this line. They can add a handle of their choice at the end.', result),
  });

  const list = command({
    ...ADMIN,
    name: 'admin accounts',
    summary: 'List the accounts',
    args: z.object({}),
    run: async () => (await accounts.list()).map(({ id: _, ...shown }) => shown),
    render: (rows, view) =>
      table(
        rows,
        [
          { title: 'HANDLE', value: (row) => row.handle },
          { title: 'ROLE', value: (row) => `${row.admin ? 'admin' : 'user'}${row.locked ? ', locked' : ''}` },
          { title: 'TIER', value: (row) => row.tier },
          { title: 'NAMES', value: (row) => row.names },
          { title: 'KEYS', value: (row) => row.keys.length },
          { title: 'JOINED', value: (row) => ago(row.createdAt), optional: true },
        ],
        view,
      ),
  });

  const lock = command({
    ...ADMIN,
    name: 'admin lock',
    summary: 'Lock an account, blocking its commands and pushes',
    details: [
      "The account's connections are closed, and the one-time codes it created stop working. Its sites stay up, and nothing is removed.",
    ],
    args: z.object({ account }),
    positional: ['account'],
    audit: (args) => args.account,
    run: (args, { caller }) => setLocked(caller, args.account, true),
    render: ({ handle }) => [`Locked ${handle}.`],
  });

  const unlock = command({
    ...ADMIN,
    name: 'admin unlock',
    summary: 'Unlock an account',
    args: z.object({ account }),
    positional: ['account'],
    audit: (args) => args.account,
    run: (args, { caller }) => setLocked(caller, args.account, false),
    render: ({ handle }) => [`Unlocked ${handle}.`],
  });

  const recover = command({
    ...ADMIN,
    name: 'admin recover',
    summary: 'Get a one-time code to recover an account with lost keys',
    details: [
      "The code adds a new key to the account, so anyone who has it gets full access. The old keys keep working until the owner removes them with 'key rm'.",
    ],
    args: z.object({ account, expires: lifetime('1d', 7 * DAY) }),
    positional: ['account'],
    audit: (args) => args.account,
    async run(args, { caller }) {
      const target = await accounts.get(args.account);
      const issued = await enrolment.issue({
        kind: 'key',
        accountId: target.id,
        seconds: args.expires,
        madeBy: caller.fingerprint,
      });
      await tellOwner(caller, target, 'admin recover');
      return { ...invitation(issued, addresses), handle: target.handle };
    },
    render: (result) => invitationLines(`Send ${result.handle} this line, to run with their new key.`, result),
  });

  const trail = command({
    ...ADMIN,
    name: 'admin audit',
    summary: 'Show the audit trail of all accounts, or of one',
    args: z.object({ account: account.optional(), limit: howMany('entries', 50, 10_000) }),
    positional: ['account'],
    run: async (args) =>
      audit.list({ accountId: args.account && (await accounts.get(args.account)).id, limit: args.limit }),
    render: auditTable,
  });

  return [invite, list, lock, unlock, recover, trail];
}
