import { z } from 'zod';
import { UsageError } from '../lib/errors.js';
import type { Llm } from '../llm/llm.js';
import { MODEL_NAME } from '../llm/order.js';
import { flag, usd, wholeNumber } from './arguments.js';
import { ADMIN, type Command, command } from './command.js';
import { modelTable, nameFilter, providerName, summariseModels } from './llm-commands.js';

/** With this and the meter's limit on tokens, no call's cost can overflow the ledger. */
const MOST_RATE = 10_000n * 10n ** 9n;

const model = z
  .string()
  .regex(MODEL_NAME, { error: 'must be up to 200 characters, with no spaces' })
  .meta({ label: 'MODEL', description: 'Exactly as calls name it' });
const rate = (description: string) =>
  usd.refine((amount) => amount <= MOST_RATE, { error: 'can be at most 10000' }).meta({ label: 'USD', description });

export function priceCommands({ llm }: { llm: Llm }): Command[] {
  const set = command({
    ...ADMIN,
    name: 'admin price set',
    summary: 'Price a model, in dollars for a million tokens, and send its calls to that provider',
    details: ["This takes the place of the catalog's whole price for it, service tiers and web search included."],
    examples: [
      'admin price set my-model --provider anthropic --input 3 --output 15 --cache-read 0.3 --cache-write 3.75',
    ],
    args: z.object({
      model,
      provider: providerName,
      input: rate('Input that is not cached'),
      output: rate('Output, reasoning included'),
      cacheRead: rate('Input read from the cache (default: as --input)').optional(),
      cacheWrite: rate(
        "Input written to it (default: as --input, or for Anthropic's protocol 1.25 times that)",
      ).optional(),
      cacheWriteLong: rate('The same, for an hour or more (default: twice --input)').optional(),
      webSearch: rate('A thousand web searches (default: they are refused)').optional(),
      longAbove: wholeNumber(1e9)
        .optional()
        .meta({ label: 'N', description: 'Calls with more input tokens than this pay the next two' }),
      longInput: rate("Input in such a call; the cache's rates rise in step").optional(),
      longOutput: rate('Output in such a call').optional(),
      maxOutput: wholeNumber(1e7).optional().meta({
        label: 'N',
        description: 'The most tokens that it writes; a cap that has to be added is otherwise a cautious one',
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
      const digits = (amount: bigint | undefined): string | null => amount?.toString() ?? null;
      await llm.modelAdmin.setPrice({
        ...{
          model: args.model,
          provider: args.provider,
          input: `${args.input}`,
          output: `${args.output}`,
          web_search: digits(args.webSearch),
        },
        ...{
          cache_read: digits(args.cacheRead),
          cache_write: digits(args.cacheWrite),
          cache_write_long: digits(args.cacheWriteLong),
        },
        ...{
          max_output: args.maxOutput,
          long_above: args.longAbove,
          long_input: digits(args.longInput),
          long_output: digits(args.longOutput),
        },
      });
      return summariseModels([llm.models.offer(llm.modelAdmin.provider(args.provider).protocol, args.model)], '')[0];
    },
    render: (row, view) => modelTable(row ? [row] : [], view),
  });

  const ls = command({
    ...ADMIN,
    name: 'admin price ls',
    summary: 'List the prices that have been set here, with any mark-up',
    args: z.object({ text: nameFilter, all: flag("Also the catalog's") }),
    positional: ['text'],
    run: async ({ text, all }) =>
      summariseModels(
        llm.models.priced().filter(({ operators }) => all || operators),
        text,
      ),
    render: modelTable,
  });

  const rm = command({
    ...ADMIN,
    name: 'admin price rm',
    summary: "Remove a price that was set here, so that the catalog's applies, if it has one",
    args: z.object({ model, provider: providerName.optional() }),
    positional: ['model'],
    audit: (args) => args.model,
    async run(args) {
      await llm.modelAdmin.removePrice(args.model, args.provider);
      return { model: args.model };
    },
    render: (removed) => [`Removed the price of ${removed.model}.`],
  });

  const markup = command({
    ...ADMIN,
    name: 'admin price markup',
    summary: 'Show or set the percentage that is added to every price',
    args: z.object({
      percent: z
        .string()
        .regex(/^\d{1,3}(\.\d\d?)?%?$/, { error: 'must be from 0 to 999.99' })
        .optional()
        .meta({ label: 'PERCENT', description: 'Such as 5.5; it is 0 at first' }),
    }),
    positional: ['percent'],
    audit: ({ percent }) => percent,
    async run({ percent }) {
      if (percent !== undefined) await llm.modelAdmin.setMarkup(Math.round(Number.parseFloat(percent) * 100));
      return { percent: llm.models.markup() / 100 };
    },
    render: ({ percent }) => [`The mark-up is ${percent}%.`],
  });

  return [set, ls, rm, markup];
}
