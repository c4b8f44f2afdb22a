import { z } from 'zod';
import type { Caller } from '../../core/accounts/caller.js';
import type { Keys } from '../../core/accounts/keys.js';
import type { Tokens } from '../../core/accounts/tokens.js';
import { checkNotPreview } from '../../core/apps/apps.js';
import { UsageError } from '../../lib/errors.js';
import type { BudgetSummary } from '../../services/llm/budgets.js';
import type { Llm } from '../../services/llm/llm.js';
import { machineSource } from '../../services/llm/payers.js';
import { modelPatternsArg, orNone, usdArg, wholeNumber } from '../framework/arguments.js';
import { defineCommand, type RenderContext } from '../framework/command.js';
import { formatTable } from '../framework/text-layout.js';
import type { TargetLookup } from '../resources/target-lookup.js';

const subjectFlags = {
  key: z
    .string()
    .optional()
    .meta({ label: 'KEY', description: 'The SSH key that the budget covers, by label or fingerprint prefix' }),
  machine: z.string().optional().meta({
    label: 'NAME',
    complete: 'name',
    description: 'The machine, app or site that the budget covers, with its builds and previews',
  }),
  token: z
    .string()
    .optional()
    .meta({ label: 'ID', description: "The token that the budget covers, by its ID from 'token ls'" }),
};

function renderBudgets(rows: BudgetSummary[], view: RenderContext): string[] {
  if (rows.length === 0) return [`You have no budgets. To set one: ${view.prefix}budget set --monthly 20`];
  const formatSpending = (spent: string, cap: string | null): string => `$${spent}${cap === null ? '' : ` of $${cap}`}`;
  return formatTable(
    rows,
    [
      { title: 'FOR', value: (row) => `${row.kind} ${row.name ?? ''}` },
      { title: 'TODAY', value: (row) => formatSpending(row.spentToday, row.daily) },
      { title: 'THIS MONTH', value: (row) => formatSpending(row.spentThisMonth, row.monthly) },
      { title: 'A MINUTE', value: (row) => row.perMinute ?? 'any' },
      { title: 'MODELS', value: (row) => row.models?.join() ?? 'any', optional: true },
    ],
    view,
  );
}

/** Returns the commands that list, set and remove LLM budgets. */
export function budgetCommands(options: { targetLookup: TargetLookup; llm: Llm; keys: Keys; tokens: Tokens }) {
  const { targetLookup, llm, keys, tokens } = options;
  const writeDefaults = {
    role: 'user',
    scope: 'key',
    render: renderBudgets,
    audit: (args: { machine?: string }) => args.machine ?? '',
  } as const;

  /**
   * Returns the stored identifier of what a budget covers: one key, token, machine or app, or with no flag, the whole
   * account.
   */
  async function resolveSubject(
    caller: Caller,
    { key, machine, token }: z.output<z.ZodObject<typeof subjectFlags>>,
  ): Promise<string> {
    if ([key, machine, token].filter((each) => each !== undefined).length > 1)
      throw new UsageError({
        message: 'A budget is for one key, machine or token.',
        fix: 'Set a separate budget for each.',
      });
    if (key !== undefined) return `key ${(await keys.get(caller, key)).fingerprint}`;
    if (token !== undefined) return `token ${(await tokens.get(caller, token)).id}`;
    if (machine === undefined) return 'account';
    const named = await targetLookup.get(caller, machine);
    return machineSource((named.machine ?? checkNotPreview(named.app)).id);
  }

  const ls = defineCommand({
    name: 'budget',
    topic: 'llm',
    summary: 'List your LLM budgets, and how much of each is spent',
    role: 'user',
    scope: 'read',
    args: z.object({}),
    run: (_, { caller }) => llm.budgets.list(caller.accountId),
    render: renderBudgets,
  });

  const set = defineCommand({
    ...writeDefaults,
    name: 'budget set',
    topic: 'llm',
    featured: true,
    summary: 'Cap LLM spending for your account, or a key, machine or token',
    details: [
      "Without --key, --machine or --token, the budget covers your whole account. An LLM call is refused if it would exceed any budget that covers it. Days and months are in UTC. Caps that you omit are unchanged, and 'none' removes a cap.",
    ],
    examples: [
      'budget set --machine dev --daily 2.50',
      "budget set --token 1a2b3c4d5e6f --models 'claude-haiku-*' --per-minute 20",
    ],
    args: z.object({
      ...subjectFlags,
      daily: orNone(usdArg, 'USD', 'Maximum dollars per day'),
      monthly: orNone(usdArg, 'USD', 'Maximum dollars per calendar month'),
      models: orNone(modelPatternsArg, 'MODELS', 'Allowed models, separated by commas; * is a wildcard'),
      perMinute: orNone(wholeNumber(100_000), 'N', 'Maximum calls per minute'),
    }),
    async run({ daily, monthly, models, perMinute, ...subject }, { caller }) {
      const caps = { daily, monthly, models, perMinute };
      if (Object.values(caps).every((cap) => cap === undefined))
        throw new UsageError({
          message: "'budget set' needs a cap.",
          fix: 'Add --daily, --monthly, --models or --per-minute.',
        });
      await llm.budgets.set(caller.accountId, await resolveSubject(caller, subject), caps);
      return llm.budgets.list(caller.accountId);
    },
  });

  const rm = defineCommand({
    ...writeDefaults,
    name: 'budget rm',
    topic: 'llm',
    summary: 'Remove the LLM budget of your account, key, machine or token',
    args: z.object(subjectFlags),
    async run(subject, { caller }) {
      await llm.budgets.set(caller.accountId, await resolveSubject(caller, subject), {
        daily: null,
        monthly: null,
        models: null,
        perMinute: null,
      });
      return llm.budgets.list(caller.accountId);
    },
  });

  return [ls, set, rm];
}
