import { z } from 'zod';
import type { Accounts } from '../accounts/accounts.js';
import { ANONYMOUS_ID, type Caller } from '../accounts/caller.js';
import type { Belongings, Deletion } from '../leaving/deletion.js';
import type { Exporter } from '../leaving/export.js';
import type { Addresses } from '../lib/addresses.js';
import { BerthError, UsageError } from '../lib/errors.js';
import { dollars } from '../lib/money.js';
import { count } from '../lib/units.js';
import { account } from './arguments.js';
import { ADMIN, type Command, command } from './command.js';

export interface LeavingOptions {
  accounts: Accounts;
  exporter: Exporter;
  deletion: Deletion;
  addresses: Addresses;
}

function whatGoes(handle: string, { sites, machines, snapshots, images, domains, keys, balance }: Belongings): string {
  const counted = Object.entries({ machine: machines, snapshot: snapshots, image: images, domain: domains, key: keys });
  const things = [
    ...(sites > 0 ? [sites === 1 ? '1 site or app' : `${sites} sites and apps`] : []),
    ...counted.filter(([, number]) => number > 0).map(([noun, number]) => count(number, noun)),
    ...(balance > 0n ? [`${dollars(balance)} of credit`] : []),
  ];
  return `This deletes the account ${handle} permanently, with everything it owns: ${things.join(', ')}.`;
}

/** Returns the commands that export and delete the caller's own account. */
export function leavingCommands({ exporter, deletion, addresses }: LeavingOptions): Command[] {
  const exportLine = (): string => `${addresses.ssh()}account export > FILE.tar`;

  const exportAll = command({
    name: 'account export',
    onMain: true,
    summary: 'Download everything that you own, as a tar archive',
    details: [
      'The archive contains your records as JSON, your git repositories, the disks of your machines, snapshots and volumes, and your images. Environment variables are included unencrypted, so keep it private. The archive is complete only if the exit status is 0.',
    ],
    examples: ['account export > me.tar'],
    role: 'user',
    scope: 'key',
    args: z.object({}),
    endless: true,
    audit: () => '',
    async run(_, { caller, download, signal }) {
      if (!download) {
        const fix = `From your own shell, without -t or --json: ${exportLine()}`;
        throw new UsageError({ message: 'An export cannot be shown here.', fix });
      }
      await exporter.export(caller.accountId, signal, (tar) => download({ path: 'export.tar', commit: '' }, tar));
    },
    render: () => [],
  });

  const remove = command({
    name: 'account delete',
    onMain: true,
    summary: 'Delete your account, and everything that it owns',
    details: [
      "This cannot be undone. To keep a copy, run 'account export' first. Your connections are closed, and any remaining credit is lost.",
      'Your handle becomes available immediately. The names of your sites, apps and machines stay reserved for a time, as after rm, and nobody can use them until then, not even you. The ledger and the audit trail are kept.',
    ],
    role: 'user',
    scope: 'key',
    args: z.object({}),
    confirm: async (_, { accountId, handle }) =>
      `${whatGoes(handle, await deletion.foresee(accountId))} For a copy, first run: ${exportLine()}`,
    audit: () => '',
    async run(_, { caller: { accountId, handle, fingerprint } }) {
      await deletion.delete({ accountId, askingKey: fingerprint });
      return { handle };
    },
    render: ({ handle }) => [`Deleted the account ${handle}.`],
  });

  return [exportAll, remove];
}

/** Returns the admin command that deletes another account. */
export function adminDeleteCommand({ accounts, deletion }: LeavingOptions): Command[] {
  async function another(caller: Caller, who: string): Promise<{ id: string; handle: string }> {
    const target = await accounts.get(who);
    if (target.id === ANONYMOUS_ID) {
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

  return [
    command({
      name: 'admin delete',
      onMain: true,
      summary: 'Delete an account, and everything that it owns',
      details: ['This cannot be undone. If the account is locked, its keys need an invitation to sign up again.'],
      ...ADMIN,
      args: z.object({ account }),
      positional: ['account'],
      async confirm(args, caller) {
        const { id, handle } = await another(caller, args.account);
        return whatGoes(handle, await deletion.foresee(id));
      },
      audit: (args) => args.account,
      async run(args, { caller }) {
        const { id, handle } = await another(caller, args.account);
        await deletion.delete({ accountId: id });
        return { handle };
      },
      render: ({ handle }) => [`Deleted the account ${handle}.`],
    }),
  ];
}
