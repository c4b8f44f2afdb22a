import { z } from 'zod';
import type { Addresses } from '../../config/addresses.js';
import type { Accounts } from '../../core/accounts/accounts.js';
import { ANONYMOUS_ACCOUNT_ID, type Caller } from '../../core/accounts/caller.js';
import { BerthError, UsageError } from '../../lib/errors.js';
import { formatDollars } from '../../lib/text/money.js';
import { formatCount } from '../../lib/text/units.js';
import type { AccountDeletion, AccountResources } from '../../ops/account-data/account-deletion.js';
import type { AccountExporter } from '../../ops/account-data/account-export.js';
import { accountArg } from '../framework/arguments.js';
import { ADMIN_ONLY, defineCommand } from '../framework/command.js';

export interface AccountDataCommandOptions {
  accountExporter: AccountExporter;
  accountDeletion: AccountDeletion;
  addresses: Addresses;
}

function deletionWarning(
  handle: string,
  { sites, machines, snapshots, images, domains, keys, balance }: AccountResources,
): string {
  const counted = Object.entries({ machine: machines, snapshot: snapshots, image: images, domain: domains, key: keys });
  const items = [
    ...(sites > 0 ? [sites === 1 ? '1 site or app' : `${sites} sites and apps`] : []),
    ...counted.filter(([, number]) => number > 0).map(([noun, number]) => formatCount(number, noun)),
    ...(balance > 0n ? [`${formatDollars(balance)} of credit`] : []),
  ];
  return `This deletes the account ${handle} permanently, with everything it owns: ${items.join(', ')}.`;
}

/** Returns the commands that export and delete the caller's own account. */
export function accountDataCommands({ accountExporter, accountDeletion, addresses }: AccountDataCommandOptions) {
  const exportCommandLine = (): string => `${addresses.ssh()}account export > FILE.tar`;

  const exportAll = defineCommand({
    name: 'account export',
    topic: 'account',
    mainServerOnly: true,
    summary: 'Download everything that you own, as a tar archive',
    details: [
      'The archive contains your records as JSON, your git repositories, the disks of your machines, snapshots and volumes, and your images. Environment variables are included unencrypted, so keep the archive private. The archive is complete only if the exit status is 0.',
    ],
    examples: ['account export > me.tar'],
    role: 'user',
    scope: 'key',
    args: z.object({}),
    longRunning: true,
    audit: () => '',
    async run(_, { caller, download, signal }) {
      if (!download) {
        const fix = `From your own shell, without -t or --json: ${exportCommandLine()}`;
        throw new UsageError({ message: 'An export cannot be shown here.', fix });
      }
      await accountExporter.export(caller.accountId, signal, (tar) =>
        download({ path: 'export.tar', commit: '' }, tar),
      );
    },
    render: () => [],
  });

  const remove = defineCommand({
    name: 'account delete',
    topic: 'account',
    mainServerOnly: true,
    summary: 'Delete your account, and everything that it owns',
    details: [
      "This cannot be undone. To keep a copy, run 'account export' first. Your connections are closed, and any remaining credit is lost.",
      'Your handle becomes available immediately. The names of your sites, apps and machines stay reserved for 30 days, unless the operator has set another period. During that time nobody can use them, not even you. The server keeps the billing records and the audit trail of the account.',
    ],
    role: 'user',
    scope: 'key',
    args: z.object({}),
    confirm: async (_, { accountId, handle }) =>
      `${deletionWarning(handle, await accountDeletion.preview(accountId))} For a copy, first run: ${exportCommandLine()}`,
    audit: () => '',
    async run(_, { caller: { accountId, handle, fingerprint } }) {
      await accountDeletion.delete({ accountId, requestingKey: fingerprint });
      return { handle };
    },
    render: ({ handle }) => [`Deleted the account ${handle}.`],
  });

  return [exportAll, remove];
}

/** Returns the admin command that deletes another account. */
export function adminDeleteCommand({
  accounts,
  accountDeletion,
}: {
  accounts: Accounts;
  accountDeletion: AccountDeletion;
}) {
  async function findOtherAccount(caller: Caller, handleOrKey: string): Promise<{ id: string; handle: string }> {
    const target = await accounts.get(handleOrKey);
    if (target.id === ANONYMOUS_ACCOUNT_ID) {
      const message = 'That account holds the sites that were published anonymously.';
      throw new BerthError({
        code: 'forbidden',
        message,
        fix: 'To take one of them down',
        command: 'admin takedown NAME',
      });
    }
    if (target.id !== caller.accountId) return target;
    const message = 'That is your own account.';
    throw new BerthError({ code: 'own_account', message, fix: 'To delete it', command: 'account delete' });
  }

  return defineCommand({
    name: 'admin delete',
    mainServerOnly: true,
    summary: 'Delete an account, and everything that it owns',
    details: [
      'This cannot be undone. If the account was locked, its SSH keys can sign up again only with an invitation, even when sign-up is open.',
    ],
    ...ADMIN_ONLY,
    args: z.object({ account: accountArg }),
    positional: ['account'],
    async confirm(args, caller) {
      const { id, handle } = await findOtherAccount(caller, args.account);
      return deletionWarning(handle, await accountDeletion.preview(id));
    },
    audit: (args) => args.account,
    async run(args, { caller }) {
      const { id, handle } = await findOtherAccount(caller, args.account);
      await accountDeletion.delete({ accountId: id });
      return { handle };
    },
    render: ({ handle }) => [`Deleted the account ${handle}.`],
  });
}
