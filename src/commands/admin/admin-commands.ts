import { z } from 'zod';
import type { Addresses } from '../../config/addresses.js';
import type { Accounts } from '../../core/accounts/accounts.js';
import type { Audit } from '../../core/accounts/audit.js';
import type { Caller } from '../../core/accounts/caller.js';
import type { Enrolment } from '../../core/accounts/enrolment.js';
import { BerthError } from '../../lib/errors.js';
import { formatTimeAgo } from '../../lib/text/units.js';
import { renderAuditTable } from '../accounts/account-commands.js';
import { createInvitation, renderInvitation } from '../accounts/key-commands.js';
import { accountArg, flag, lifetimeArg, limitArg } from '../framework/arguments.js';
import { ADMIN_ONLY, defineCommand } from '../framework/command.js';
import { formatTable } from '../framework/text-layout.js';

const DAY_SECONDS = 86_400;

export interface AdminCommandOptions {
  accounts: Accounts;
  enrolment: Enrolment;
  audit: Audit;
  addresses: Addresses;
}

/** Returns the admin commands that invite, list, lock, recover and audit accounts. */
export function adminCommands({ accounts, enrolment, audit, addresses }: AdminCommandOptions) {
  /**
   * Records an administrator's action in the audit trail of the affected account. The command executor separately
   * records it in the administrator's own trail.
   */
  async function auditForOwner(caller: Caller, target: { id: string; handle: string }, action: string): Promise<void> {
    if (target.id !== caller.accountId)
      await audit.record({ ...caller, accountId: target.id }, { action, target: target.handle });
  }

  async function setLocked(
    caller: Caller,
    handleOrKey: string,
    locked: boolean,
  ): Promise<{ handle: string; locked: boolean }> {
    const target = await accounts.get(handleOrKey);
    if (locked && target.id === caller.accountId) {
      throw new BerthError({
        code: 'own_account',
        message: 'You cannot lock yourself out.',
        fix: 'Ask another administrator.',
      });
    }
    await accounts.setLocked(target.id, locked);
    await auditForOwner(caller, target, locked ? 'admin lock' : 'admin unlock');
    return { handle: target.handle, locked };
  }

  const invite = defineCommand({
    ...ADMIN_ONLY,
    name: 'admin invite',
    featured: true,
    summary: 'Get a one-time code that creates an account',
    args: z.object({
      admin: flag('Make whoever uses the code an administrator, even if they already have an account'),
      expires: lifetimeArg('7d', 90 * DAY_SECONDS),
    }),
    audit: ({ admin }) => (admin ? 'administrator' : 'user'),
    async run({ admin, expires }, { caller }) {
      return createInvitation(
        await enrolment.issue({ kind: admin ? 'admin' : 'invite', seconds: expires, madeBy: caller.fingerprint }),
        addresses,
      );
    },
    render: (result) =>
      renderInvitation('Send them this line. They can add a handle of their choice at the end.', result),
  });

  const list = defineCommand({
    ...ADMIN_ONLY,
    name: 'admin accounts',
    summary: 'List all accounts on this server',
    args: z.object({}),
    run: async () => (await accounts.list()).map(({ id: _, ...shown }) => shown),
    render: (rows, view) =>
      formatTable(
        rows,
        [
          { title: 'HANDLE', value: (row) => row.handle },
          { title: 'ROLE', value: (row) => `${row.admin ? 'admin' : 'user'}${row.locked ? ', locked' : ''}` },
          { title: 'TIER', value: (row) => row.tier },
          { title: 'NAMES', value: (row) => row.names },
          { title: 'KEYS', value: (row) => row.keys.length },
          { title: 'JOINED', value: (row) => formatTimeAgo(row.createdAt), optional: true },
        ],
        view,
      ),
  });

  const lock = defineCommand({
    ...ADMIN_ONLY,
    name: 'admin lock',
    summary: 'Lock an account, blocking its commands and pushes',
    details: [
      "The account's connections are closed, and the one-time codes it created stop working. Its sites stay up, and nothing is removed.",
    ],
    args: z.object({ account: accountArg }),
    positional: ['account'],
    audit: (args) => args.account,
    run: (args, { caller }) => setLocked(caller, args.account, true),
    render: ({ handle }) => [`Locked ${handle}.`],
  });

  const unlock = defineCommand({
    ...ADMIN_ONLY,
    name: 'admin unlock',
    summary: 'Unlock an account',
    args: z.object({ account: accountArg }),
    positional: ['account'],
    audit: (args) => args.account,
    run: (args, { caller }) => setLocked(caller, args.account, false),
    render: ({ handle }) => [`Unlocked ${handle}.`],
  });

  const recover = defineCommand({
    ...ADMIN_ONLY,
    name: 'admin recover',
    summary: 'Get a one-time code to recover an account with lost keys',
    details: [
      "The code adds a new key to the account, so anyone who has it gets full access. The old keys keep working until the owner removes them with 'key rm'.",
    ],
    args: z.object({ account: accountArg, expires: lifetimeArg('1d', 7 * DAY_SECONDS) }),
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
      await auditForOwner(caller, target, 'admin recover');
      return { ...createInvitation(issued, addresses), handle: target.handle };
    },
    render: (result) => renderInvitation(`Send ${result.handle} this line, to run with their new key.`, result),
  });

  const auditLog = defineCommand({
    ...ADMIN_ONLY,
    name: 'admin audit',
    summary: 'Show the audit trail of all accounts, or of one',
    args: z.object({ account: accountArg.optional(), limit: limitArg('entries', 50, 10_000) }),
    positional: ['account'],
    run: async (args) =>
      audit.list({ accountId: args.account && (await accounts.get(args.account)).id, limit: args.limit }),
    render: renderAuditTable,
  });

  return [invite, list, lock, unlock, recover, auditLog];
}
