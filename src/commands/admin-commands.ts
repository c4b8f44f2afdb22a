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

export function adminCommands({ accounts, enrolment, audit, addresses }: AdminCommandOptions): Command[] {
  /** Puts an administrator's action in the trail of the account it was done to, as well as in their own. */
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
    summary: 'Get a one-time code that makes an account',
    args: z.object({
      admin: flag('Make an administrator; an existing account can use this code too'),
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
      invitationLines('Send them this line. They can add a handle of their choice at its end.', result),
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
    summary: "Stop an account's commands and pushes",
    details: ['Its connections are closed and the codes it made are void. Its sites stay up, and nothing is removed.'],
    args: z.object({ account }),
    positional: ['account'],
    audit: (args) => args.account,
    run: (args, { caller }) => setLocked(caller, args.account, true),
    render: ({ handle }) => [`Locked ${handle}.`],
  });

  const unlock = command({
    ...ADMIN,
    name: 'admin unlock',
    summary: 'Let a locked account back in',
    args: z.object({ account }),
    positional: ['account'],
    audit: (args) => args.account,
    run: (args, { caller }) => setLocked(caller, args.account, false),
    render: ({ handle }) => [`Unlocked ${handle}.`],
  });

  const recover = command({
    ...ADMIN,
    name: 'admin recover',
    summary: 'Get a one-time code that adds a key to an account whose keys are lost',
    details: ["Whoever has the code has the account. The old keys stay until their owner removes them with 'key rm'."],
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
    summary: "List everyone's changes, or one account's",
    args: z.object({ account: account.optional(), limit: howMany('entries', 50, 10_000) }),
    positional: ['account'],
    run: async (args) =>
      audit.list({ accountId: args.account && (await accounts.get(args.account)).id, limit: args.limit }),
    render: auditTable,
  });

  return [invite, list, lock, unlock, recover, trail];
}
