import { z } from 'zod';
import type { Accounts } from '../../core/accounts/accounts.js';
import { formatUsd } from '../../lib/text/money.js';
import type { Llm } from '../../services/llm/llm.js';
import { accountArg, flag, usdArg } from '../framework/arguments.js';
import { ADMIN_ONLY, defineCommand } from '../framework/command.js';
import { formatCsv, formatTable } from '../framework/text-layout.js';
import { renderUsage, usageFlags } from './usage-command.js';

const COLUMNS = ['handle', 'balance', 'held', 'calls', 'tokens', 'spent'] as const;

/** Returns the admin commands that manage accounts' LLM credit and report their usage. */
export function creditCommands({ llm, accounts }: { llm: Llm; accounts: Accounts }) {
  const credit = defineCommand({
    ...ADMIN_ONLY,
    name: 'admin credit',
    summary: 'Add LLM credit to an account, shared by all its keys',
    examples: ['admin credit alice 5.00'],
    args: z.object({
      account: accountArg,
      amount: usdArg
        .refine((amount) => amount > 0n, { error: 'must be more than 0' })
        .meta({ label: 'USD', description: 'The amount in dollars' }),
      remove: flag('Subtract the amount instead'),
      note: z
        .string()
        .max(200, { error: 'can have at most 200 characters' })
        .default('')
        .meta({ label: 'TEXT', description: 'A note to record with the credit; the account holder can see it' }),
    }),
    positional: ['account', 'amount'],
    audit: (args) => `${args.account} ${formatUsd(args.remove ? -args.amount : args.amount)}`,
    async run({ account: handleOrKey, amount: unsignedAmount, remove, note }) {
      const { id, handle, keys } = await accounts.get(handleOrKey);
      const amount = remove ? -unsignedAmount : unsignedAmount;
      const balance = await llm.credit({
        accountId: id,
        // Every ledger entry names a key. Use the key that the administrator gave, or else the account's first key.
        fingerprint: keys.includes(handleOrKey) ? handleOrKey : (keys[0] ?? ''),
        amount,
        note,
      });
      return { handle, amount: formatUsd(amount), balance: formatUsd(balance) };
    },
    render: ({ handle, balance }) => [`${handle} now has $${balance}.`],
  });

  const usage = defineCommand({
    ...ADMIN_ONLY,
    name: 'admin usage',
    summary: 'Show the LLM balance and spending of all accounts, or of one',
    args: z.object({ account: accountArg.optional(), ...usageFlags }),
    positional: ['account'],
    run: async ({ account: handleOrKey, days, limit }) =>
      handleOrKey === undefined
        ? llm.reports.forAllAccounts(days)
        : llm.reports.forAccount((await accounts.get(handleOrKey)).id, { days, limit }),
    render(result, view, args) {
      if (!Array.isArray(result)) return renderUsage(result, view, args);
      if (args.csv)
        return formatCsv(
          [...COLUMNS],
          result.map((row) => COLUMNS.map((column) => row[column])),
        );
      return formatTable(
        result,
        COLUMNS.map((column) => ({ title: column.toUpperCase(), value: (row) => row[column] })),
        view,
      );
    },
  });

  return [credit, usage];
}
