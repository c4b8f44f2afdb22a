import { z } from 'zod';
import type { Accounts } from '../accounts/accounts.js';
import { formatUsd } from '../lib/money.js';
import type { Llm } from '../llm/llm.js';
import { account, flag, usd } from './arguments.js';
import { ADMIN, type Command, command } from './command.js';
import { csv, table } from './layout.js';
import { usageFlags, usageLines } from './usage-command.js';

const COLUMNS = ['handle', 'balance', 'held', 'calls', 'tokens', 'spent'] as const;

/** Returns the admin commands that manage accounts' LLM credit and report their usage. */
export function creditCommands({ llm, accounts }: { llm: Llm; accounts: Accounts }): Command[] {
  const credit = command({
    ...ADMIN,
    name: 'admin credit',
    summary: 'Add LLM credit to an account, shared by all its keys',
    examples: ['admin credit alice 5.00'],
    args: z.object({
      account,
      amount: usd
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
    async run({ account: who, amount: given, remove, note }) {
      const { id, handle, keys } = await accounts.get(who);
      const amount = remove ? -given : given;
      const balance = await llm.credit({
        accountId: id,
        fingerprint: keys.includes(who) ? who : (keys[0] ?? ''),
        amount,
        note,
      });
      return { handle, amount: formatUsd(amount), balance: formatUsd(balance) };
    },
    render: ({ handle, balance }) => [`${handle} now has $${balance}.`],
  });

  const usage = command({
    ...ADMIN,
    name: 'admin usage',
    summary: 'Show the LLM balance and spending of all accounts, or of one',
    args: z.object({ account: account.optional(), ...usageFlags }),
    positional: ['account'],
    run: async ({ account: who, days, limit }) =>
      who === undefined
        ? llm.reports.everyone(days)
        : llm.reports.account((await accounts.get(who)).id, { days, limit }),
    render(result, view, args) {
      if (!Array.isArray(result)) return usageLines(result, view, args);
      if (args.csv)
        return csv(
          [...COLUMNS],
          result.map((row) => COLUMNS.map((column) => row[column])),
        );
      return table(
        result,
        COLUMNS.map((column) => ({ title: column.toUpperCase(), value: (row) => row[column] })),
        view,
      );
    },
  });

  return [credit, usage];
}
