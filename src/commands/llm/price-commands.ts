import { z } from 'zod';
import { UsageError } from '../../lib/errors.js';
import type { Llm } from '../../services/llm/llm.js';
import { MODEL_NAME } from '../../services/llm/priced-request.js';
import { flag, usdArg, wholeNumber } from '../framework/arguments.js';
import { ADMIN_ONLY, defineCommand } from '../framework/command.js';
import { nameFilterArg, providerArg, renderModelTable, summariseModels } from './llm-commands.js';

/**
 * The highest allowed rate: $10,000, in billionths of a dollar. The tokens counted for one call are also limited, so
 * the two limits together keep a call's cost from overflowing the ledger's integer column.
 */
const MAX_RATE = 10_000n * 10n ** 9n;

const modelArg = z
  .string()
  .regex(MODEL_NAME, { error: 'must be up to 200 characters, with no spaces' })
  .meta({ label: 'MODEL', description: 'The model name, exactly as API calls give it' });
const rateArg = (description: string) =>
  usdArg.refine((amount) => amount <= MAX_RATE, { error: 'can be at most 10000' }).meta({ label: 'USD', description });

/** Returns the admin commands that set LLM prices and the mark-up. */
export function priceCommands({ llm }: { llm: Llm }) {
  const set = defineCommand({
    ...ADMIN_ONLY,
    name: 'admin price set',
    summary: "Set a model's price and the provider that serves it",
    details: [
      'Rates are in dollars per million tokens. Berth has a built-in catalog of prices. These rates replace its whole entry for the model, including any prices for service tiers and web search.',
    ],
    examples: [
      'admin price set my-model --provider anthropic --input 3 --output 15 --cache-read 0.3 --cache-write 3.75',
    ],
    args: z.object({
      model: modelArg,
      provider: providerArg,
      input: rateArg('The rate for uncached input'),
      output: rateArg('The rate for output, including reasoning'),
      cacheRead: rateArg('The rate for cache reads (default: same as --input)').optional(),
      cacheWrite: rateArg(
        "The rate for cache writes (default: same as --input, or 1.25 times that for Anthropic's protocol)",
      ).optional(),
      cacheWriteLong: rateArg('The rate for cache writes kept for an hour or more (default: twice --input)').optional(),
      webSearch: rateArg('The price per thousand web searches (default: web search is refused)').optional(),
      longAbove: wholeNumber(1e9)
        .optional()
        .meta({ label: 'N', description: 'Calls with more input tokens than this pay --long-input and --long-output' }),
      longInput: rateArg('The input rate for calls above --long-above; cache rates rise in proportion').optional(),
      longOutput: rateArg('The output rate for calls above --long-above').optional(),
      maxOutput: wholeNumber(1e7).optional().meta({
        label: 'N',
        description:
          "The most output tokens that the model allows, used when Berth must limit a call's output (default: a low estimate)",
      }),
    }),
    positional: ['model'],
    audit: (args) => args.model,
    async run(args) {
      if ((args.longAbove === undefined) !== ((args.longInput ?? args.longOutput) === undefined))
        throw new UsageError({
          message: '--long-above goes with --long-input or --long-output.',
          fix: 'Give both, or neither.',
        });
      const toColumn = (amount: bigint | undefined): string | null => amount?.toString() ?? null;
      await llm.modelAdmin.setPrice({
        ...{
          model: args.model,
          provider: args.provider,
          input: `${args.input}`,
          output: `${args.output}`,
          web_search: toColumn(args.webSearch),
        },
        ...{
          cache_read: toColumn(args.cacheRead),
          cache_write: toColumn(args.cacheWrite),
          cache_write_long: toColumn(args.cacheWriteLong),
        },
        ...{
          max_output: args.maxOutput,
          long_above: args.longAbove,
          long_input: toColumn(args.longInput),
          long_output: toColumn(args.longOutput),
        },
      });
      return summariseModels([llm.models.offer(llm.modelAdmin.provider(args.provider).protocol, args.model)], '')[0];
    },
    render: (row, view) => renderModelTable(row ? [row] : [], view),
  });

  const ls = defineCommand({
    ...ADMIN_ONLY,
    name: 'admin price ls',
    summary: 'List the model prices set on this server, with any mark-up',
    args: z.object({ text: nameFilterArg, all: flag("Also list the prices in Berth's built-in catalog") }),
    positional: ['text'],
    run: async ({ text, all }) =>
      summariseModels(
        llm.models.priced().filter(({ hasOperatorPrice }) => all || hasOperatorPrice),
        text,
      ),
    render: renderModelTable,
  });

  const rm = defineCommand({
    ...ADMIN_ONLY,
    name: 'admin price rm',
    summary: "Remove a model's custom price; any built-in price applies",
    args: z.object({ model: modelArg, provider: providerArg.optional() }),
    positional: ['model'],
    audit: (args) => args.model,
    async run(args) {
      await llm.modelAdmin.removePrice(args.model, args.provider);
      return { model: args.model };
    },
    render: (removed) => [`Removed the price of ${removed.model}.`],
  });

  const markup = defineCommand({
    ...ADMIN_ONLY,
    name: 'admin price markup',
    summary: 'Show or set the percentage that is added to every LLM price',
    args: z.object({
      percent: z
        .string()
        .regex(/^\d{1,3}(\.\d\d?)?%?$/, { error: 'must be from 0 to 999.99' })
        .optional()
        .meta({ label: 'PERCENT', description: 'A percentage, such as 5.5 (initially 0)' }),
    }),
    positional: ['percent'],
    audit: ({ percent }) => percent,
    async run({ percent }) {
      // The mark-up is stored in hundredths of a percent.
      if (percent !== undefined) await llm.modelAdmin.setMarkup(Math.round(Number.parseFloat(percent) * 100));
      return { percent: llm.models.markup() / 100 };
    },
    render: ({ percent }) => [`The mark-up is ${percent}%.`],
  });

  return [set, ls, rm, markup];
}
